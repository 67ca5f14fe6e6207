//! Inventories in CSV, as spreadsheets save them: one instance to a row.

mod columns;
mod rows;

use std::path::Path;

use columns::Column;
use rows::{Row, rows};
use serde_json::Value;

use crate::yaml::YamlError;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far below a title the headings are looked for.
const MAX_TITLE_ROWS: usize = 30;

pub struct Inventory<'a> {
    text: &'a str,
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

/// The row and delimiter that give the most known headings; of equals, the first.
fn find_header(text: &str) -> Option<(u8, Row)> {
    let top = |delimiter| {
        let rows = rows(text, delimiter).take(MAX_TITLE_ROWS).map_while(Result::ok);
        rows.map(move |row| (delimiter, row))
    };
    let names_machines = |row: &Row| {
        row.cells
            .iter()
            .any(|cell| matches!(Column::of(cell), Some(Column::Name | Column::Hostname)))
    };
    let candidates = DELIMITERS.into_iter().flat_map(top).filter(|(_, row)| names_machines(row));
    candidates
        .min_by_key(|(_, row)| (usize::MAX - known(row), row.line, usize::MAX - row.cells.len()))
}

/// How many different columns the row names. Machines called `ip-10-0-0-1` must not make a header.
fn known(row: &Row) -> usize {
    let mut columns: Vec<_> = row.cells.iter().filter_map(|cell| Column::of(cell)).collect();
    columns.sort_by_key(|column| *column as u8);
    columns.dedup();
    columns.len()
}

impl<'a> Inventory<'a> {
    pub fn open(text: &'a str) -> Result<Self, YamlError> {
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
        Ok(Self { text, delimiter, header, columns })
    }

    /// Names the columns that are left out, if there are any.
    pub fn ignored(&self) -> Option<YamlError> {
        let headings = self.header.cells.iter().zip(&self.columns);
        let own = headings.filter(|(heading, column)| column.is_none() && !heading.is_empty());
        let own: Vec<_> = own.map(|(heading, _)| format!("{heading:?}")).collect();
        let problem = format!("ignoring columns: {}", own.join(", "));
        (!own.is_empty()).then_some(YamlError { line: self.header.line, problem })
    }

    /// Each row's line and instance.
    pub fn instances(&self) -> impl Iterator<Item = Result<(usize, Value), YamlError>> {
        let is_machine = |row: &Row| {
            // Files that were joined repeat their headings.
            row.line > self.header.line && row.cells != self.header.cells && !is_comment(row)
        };
        let rows = rows(self.text, self.delimiter)
            .filter(move |row| row.as_ref().map_or(true, is_machine));
        rows.map(|row| {
            let Row { line, cells } = row?;
            self.instance(&cells)
                .map(|instance| (line, instance))
                .map_err(|problem| YamlError { line, problem })
        })
    }

    fn instance(&self, cells: &[String]) -> Result<Value, String> {
        let width = self
            .header
            .cells
            .iter()
            .rposition(|heading| !heading.is_empty())
            .map_or(0, |last| last + 1);
        if cells.iter().skip(width).any(|cell| !cell.is_empty()) {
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
