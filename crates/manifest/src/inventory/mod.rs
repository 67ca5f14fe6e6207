//! Inventories in CSV, as spreadsheets save them: one instance to a row.

mod cells;
mod header;
mod headings;
mod kea;
mod rows;

use std::{
    collections::{BTreeSet, HashSet},
    path::Path,
};

use cells::Cells;
use firstlight_model::{INSTANCES, section_keys};
use header::{Header, columns_of, is_headings};
use headings::Column;
use kea::LeaseLog;
use rows::{Row, rows, without_spaces_before_quotes};

use crate::{
    YamlError,
    loader::{Entry, Loader},
    yaml::Lines,
};

/// The extension decides. Without a known one, as on standard input, two headings do.
pub fn is_inventory(file: &Path, text: &str) -> bool {
    match file.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
        Some("csv" | "tsv") => true,
        Some("yaml" | "yml" | "json") => false,
        _ => {
            // A manifest's userdata could hold a table.
            !text.lines().any(is_section_key)
                && Header::find(text).is_some_and(|header| header.known_columns() > 1)
        }
    }
}

fn is_section_key(line: &str) -> bool {
    let start = line.trim_start_matches([' ', '{', '"']);
    let mut rests = section_keys().filter_map(|key| start.strip_prefix(key));
    rests.any(|rest| rest.contains(':'))
}

/// The error that it returns is one after which nothing more could be read.
pub(crate) fn read(text: &str, loader: &mut Loader<'_, '_>) -> Result<(), YamlError> {
    let no_header = "found no row of headings; it needs `name`, and may have mac, address, \
                     hostname, profile, once, tags, ssh_key and userdata_file";
    let header = Header::find(text).ok_or_else(|| YamlError::new(1, no_header))?;
    header.errors().into_iter().for_each(|error| loader.error(error));
    let text = without_spaces_before_quotes(text, header.delimiter);
    let mut table = Table::new(&header, &text, loader);
    let mut rows = rows(&text, header.delimiter).peekable();
    while let Some(row) = rows.next() {
        table.read_row(&row?, rows.peek().is_none());
    }
    table.finish();
    Ok(())
}

struct Table<'a, 'b, 'c> {
    header: &'a Header,
    loader: &'a mut Loader<'b, 'c>,
    naming: Column,
    /// A row with fewer cells lacks a column that is read.
    used_width: usize,
    leases: Option<LeaseLog>,
    replaced_lines: HashSet<usize>,
    /// The positions of the columns that have no heading, and yet a value.
    unheaded: BTreeSet<usize>,
    machines: usize,
    first_nameless_line: Option<usize>,
}

impl<'a, 'b, 'c> Table<'a, 'b, 'c> {
    fn new(header: &'a Header, text: &str, loader: &'a mut Loader<'b, 'c>) -> Self {
        let leases = LeaseLog::of(&header.row);
        let replaced = |log: &LeaseLog| log.replaced_lines(rows(text, header.delimiter).flatten());
        Self {
            header,
            loader,
            naming: if header.has(Column::Name) { Column::Name } else { Column::Hostname },
            used_width: header.columns.iter().rposition(Option::is_some).map_or(0, |last| last + 1),
            replaced_lines: leases.as_ref().map(replaced).unwrap_or_default(),
            leases,
            unheaded: BTreeSet::new(),
            machines: 0,
            first_nameless_line: None,
        }
    }

    fn read_row(&mut self, row: &Row, is_last: bool) {
        let header = self.header;
        let fits_machine = || header.fits_machine(row.cells.iter().map(String::as_str));
        // Files that were joined repeat their headings.
        if row.line == header.row.line || row.cells == header.row.cells || row.is_rule() {
            return;
        }
        if self.replaced_lines.contains(&row.line) {
            return;
        }
        // A spreadsheet fills the row of a comment or a title up with empty cells.
        let filled = row.cells.iter().filter(|cell| !cell.is_empty()).count();
        if row.is_comment() {
            let is_full = row.line > header.row.line && row.cells.len() >= header.columns.len();
            if fits_machine() || is_full && filled > 1 && !is_headings(row) {
                self.warn(row, "skipping a row that starts with #; to apply it, remove the #");
            }
        } else if row.line < header.row.line {
            if filled > 1 && fits_machine() {
                self.warn(row, "skipping a row above the headings; move it below them");
            }
        } else if is_headings(row) && !fits_machine() {
            if columns_of(row) != header.columns {
                self.refuse(row, "these headings differ from the first; give each table its file");
            }
        } else if self.leases.as_ref().is_some_and(|log| log.has_ended(row)) {
            self.warn(row, "skipping a lease that has ended");
        } else {
            self.read_machine(row, is_last);
        }
    }

    fn read_machine(&mut self, row: &Row, is_last: bool) {
        let header = self.header;
        if row.cells.iter().skip(header.columns.len()).any(|cell| !cell.is_empty()) {
            let delimiter = char::from(header.delimiter);
            let cure = format!("put a cell that holds {delimiter:?} in quotes");
            return self
                .refuse(row, format!("the row has more cells than there are headings; {cure}"));
        }
        self.check_shape(row, is_last);

        let used = header.columns.iter().zip(&row.cells);
        let mut cells =
            Cells::read(used.filter_map(|(used, cell)| Some(((*used)?, cell.as_str()))));
        match cells.instance(self.naming) {
            Some(value) => {
                self.machines += 1;
                let section = INSTANCES;
                self.loader.add(Entry { section, value, line: row.line, fields: Lines::new() });
            }
            // An IPAM lists gateways and reserved addresses too, whose other cells do not matter.
            None if !cells.has_bad(self.naming) => {
                self.first_nameless_line.get_or_insert(row.line);
                return self.warn(row, "skipping a row that has no name");
            }
            None => {}
        }
        cells.errors.into_iter().for_each(|(_, problem)| self.refuse(row, problem));
        cells.warnings.into_iter().for_each(|problem| self.warn(row, problem));
    }

    /// Looks for cells that are lost, or that stand where nothing reads them.
    fn check_shape(&mut self, row: &Row, is_last: bool) {
        let header = self.header;
        let (cells, width) = (row.cells.len(), header.columns.len());
        if cells < self.used_width || is_last && cells < width {
            let cause = if is_last { "; is the file cut short?" } else { "" };
            let problem =
                format!("the row has {cells} of {width} cells, and the rest count as empty");
            self.warn(row, problem + cause);
        }
        for (position, (heading, cell)) in header.row.cells.iter().zip(&row.cells).enumerate() {
            if heading.is_empty() && !cell.is_empty() {
                self.unheaded.insert(position);
            }
            let delimiter = char::from(header.delimiter);
            let is_row =
                |line: &str| line.contains(delimiter) && header.fits_machine(line.split(delimiter));
            let is_ignored = header.columns.get(position).is_some_and(Option::is_none);
            if is_ignored && cell.split(['\r', '\n']).skip(1).any(is_row) {
                self.warn(row, "a quote opens here, and takes the rows below into one cell");
            }
        }
    }

    fn finish(mut self) {
        let header = self.header;
        let label = |(position, heading): (usize, &String)| match header.columns.get(position)? {
            Some(_) => None,
            None if !heading.is_empty() => Some(format!("{heading:?}")),
            None if self.unheaded.contains(&position) => {
                Some(format!("number {} (no heading)", position + 1))
            }
            None => None,
        };
        let ignored: Vec<_> = header.row.cells.iter().enumerate().filter_map(label).collect();
        // Kea's other columns are known, and hold nothing for a record.
        if !ignored.is_empty() && self.leases.is_none() {
            self.warn(&header.row, format!("ignoring columns: {}", ignored.join(", ")));
        }
        match (self.machines, self.first_nameless_line) {
            (0, None) => self.warn(&header.row, "no machine follows the headings"),
            (0, Some(line)) => {
                self.loader.error(YamlError::new(line, "the row has no name, nor has any other"));
            }
            _ => {}
        }
    }

    fn warn(&mut self, row: &Row, problem: impl ToString) {
        self.loader.warning(YamlError::new(row.line, problem));
    }

    fn refuse(&mut self, row: &Row, problem: impl ToString) {
        self.loader.error(YamlError::new(row.line, problem));
    }
}
