//! Inventories in CSV, as spreadsheets save them: one instance to a row.

mod columns;
mod rows;

use std::{cmp::Reverse, path::Path};

use columns::Column;
use rows::{Row, rows, without_spaces_before_quotes};
use serde_json::Value;

use crate::yaml::YamlError;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far below a title the headings are looked for.
const MAX_TITLE_ROWS: usize = 30;

pub struct Inventory {
    text: String,
    delimiter: u8,
    header: Row,
    /// `None` for a column that is the operator's own.
    columns: Vec<Option<Column>>,
}

/// The extension decides. Without a known one, as on standard input, two headings do.
pub fn is_inventory(file: &Path, text: &str) -> bool {
    match file.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("csv" | "tsv") => true,
        Some("yaml" | "yml" | "json") => false,
        _ => {
            // A manifest's userdata could hold a table.
            let has_section = text.contains("instances") && text.lines().any(is_section_key);
            !has_section && find_header(text).is_some_and(|(_, header)| known(&header) > 1)
        }
    }
}

fn is_section_key(line: &str) -> bool {
    line.trim_start_matches([' ', '{', '"'])
        .strip_prefix("instances")
        .is_some_and(|rest| rest.contains(':'))
}

/// The row and delimiter that give the most known headings; of equals, the first. Headings may
/// start with `#`, but a comment that describes the columns yields to the row that names them.
fn find_header(text: &str) -> Option<(u8, Row)> {
    let top = |delimiter| {
        let rows = rows(text, delimiter).take(MAX_TITLE_ROWS).map_while(Result::ok);
        rows.map(move |row| (delimiter, row))
    };
    // `hostname1` is a machine.
    let is_name_heading = |cell: &String| {
        matches!(Column::of(cell), Some(Column::Name | Column::Hostname))
            && !cell.contains(|c: char| c.is_ascii_digit())
    };
    let candidates = DELIMITERS.into_iter().flat_map(top);
    candidates.filter(|(_, row)| row.cells.iter().any(is_name_heading)).min_by_key(|(_, row)| {
        let is_doubtful = is_comment(row) || known(row) < 2;
        (is_doubtful, Reverse(known(row)), row.line, Reverse(row.cells.len()))
    })
}

/// How many different columns the row names. Machines called `ip-10-0-0-1` must not make a header.
fn known(row: &Row) -> usize {
    let mut columns: Vec<_> = row.cells.iter().filter_map(|cell| Column::of(cell)).collect();
    columns.sort_by_key(|column| *column as u8);
    columns.dedup();
    columns.len()
}

impl Inventory {
    pub fn open(text: &str) -> Result<Self, YamlError> {
        let (delimiter, header) = find_header(text).ok_or_else(|| YamlError {
            line: 1,
            problem: "found no row of headings; it needs `name`, and may have mac, address, \
                      hostname, profile, once, tags, ssh_key and userdata_file"
                .into(),
        })?;
        let columns: Vec<_> = header.cells.iter().map(|cell| Column::of(cell)).collect();
        for (position, heading) in header.cells.iter().enumerate() {
            // Applying replaces each record, so a column that is missed would be wiped.
            let problem = match (columns[position], Column::misspelt_as(heading)) {
                (None, Some(meant)) => {
                    format!("unknown column {heading:?}; did you mean `{}`?", meant.heading())
                }
                (Some(column), _)
                    if !column.is_list() && columns[..position].contains(&Some(column)) =>
                {
                    format!("there are two `{}` columns", column.heading())
                }
                _ => continue,
            };
            return Err(YamlError { line: header.line, problem });
        }
        Ok(Self { text: without_spaces_before_quotes(text, delimiter), delimiter, header, columns })
    }

    /// Names the columns that are left out, and says so if there is no machine.
    pub fn warnings(&self) -> impl Iterator<Item = YamlError> {
        let is_filled = |position: usize| {
            let mut rows = self.machines().flatten();
            rows.any(|row| row.cells.get(position).is_some_and(|cell| !cell.is_empty()))
        };
        let label = |(position, heading): (usize, &String)| match self.columns[position] {
            Some(_) => None,
            None if !heading.is_empty() => Some(format!("{heading:?}")),
            None => is_filled(position).then(|| format!("number {} (no heading)", position + 1)),
        };
        let own: Vec<_> =
            self.header.cells[..self.width()].iter().enumerate().filter_map(label).collect();
        let problems = [
            (!own.is_empty()).then(|| format!("ignoring columns: {}", own.join(", "))),
            self.machines().next().is_none().then(|| "no machine follows the headings".into()),
        ];
        problems.into_iter().flatten().map(|problem| YamlError { line: self.header.line, problem })
    }

    /// Each row's line and instance.
    pub fn instances(&self) -> impl Iterator<Item = Result<(usize, Value), YamlError>> {
        self.machines().map(|row| {
            let Row { line, cells } = row?;
            self.instance(&cells)
                .map(|instance| (line, instance))
                .map_err(|problem| YamlError { line, problem })
        })
    }

    fn machines(&self) -> impl Iterator<Item = Result<Row, YamlError>> {
        let is_machine = |row: &Row| {
            // Files that were joined repeat their headings.
            row.line > self.header.line && row.cells != self.header.cells && !is_comment(row)
        };
        rows(&self.text, self.delimiter).filter(move |row| row.as_ref().map_or(true, is_machine))
    }

    /// The number of columns up to the last heading.
    fn width(&self) -> usize {
        self.header.cells.iter().rposition(|heading| !heading.is_empty()).map_or(0, |last| last + 1)
    }

    fn instance(&self, cells: &[String]) -> Result<Value, String> {
        if cells.iter().skip(self.width()).any(|cell| !cell.is_empty()) {
            let delimiter = char::from(self.delimiter);
            return Err(format!(
                "the row has more cells than there are headings; put a cell that holds {delimiter:?} in quotes"
            ));
        }
        let cell = |position| cells.get(position).map_or("", String::as_str);
        let known = self.columns.iter().enumerate();
        columns::instance(
            &known.filter_map(|(at, column)| Some(((*column)?, cell(at)))).collect::<Vec<_>>(),
        )
    }
}

/// `#1` and `#N/A` are values that a spreadsheet may have in its first column.
fn is_comment(row: &Row) -> bool {
    let rest = row.cells.first().and_then(|first| first.strip_prefix('#'));
    rest.is_some_and(|rest| rest.parse::<u32>().is_err() && !rest.eq_ignore_ascii_case("n/a"))
}
