//! Finds a table's row of headings, and settles which columns are used.

use std::{cmp::Reverse, collections::BTreeSet, net::IpAddr};

use firstlight_model::Mac;

use super::{
    headings::{Column, mentions_bmc},
    rows::{Row, rows},
};
use crate::YamlError;

const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far below a title the headings are looked for.
const MAX_TITLE_ROWS: usize = 30;
/// A longer text above the headings is a title, and does not label a group of columns.
const MAX_GROUP_WORDS: usize = 3;

/// A column that is read.
#[derive(Clone, Copy, PartialEq)]
pub struct Used {
    pub column: Column,
    /// Its heading is not one of ours, so the column may hold remarks too.
    pub is_inferred: bool,
}

pub struct Header {
    pub delimiter: u8,
    pub row: Row,
    /// One for each cell up to the last heading. `None` is a column of the operator's own.
    pub columns: Vec<Option<Used>>,
}

impl Header {
    /// The row and delimiter that give the most known headings; of equals, the first. Headings may
    /// start with `#`, but a comment that describes the columns yields to the row that names them.
    pub fn find(text: &str) -> Option<Self> {
        let top = |delimiter| rows(text, delimiter).take(MAX_TITLE_ROWS).map_while(Result::ok);
        let candidates = DELIMITERS.into_iter().flat_map(|delimiter| {
            let with_names = top(delimiter).filter(has_name_heading);
            with_names.map(move |row| Self { delimiter, columns: columns_of(&row), row })
        });
        let mut candidates: Vec<_> = candidates.collect();
        // Below `name,os`, the row `server,mac` is a machine.
        let is_ours = |header: &Self| has_own_name_heading(&header.row);
        let is_plain = |header: &Self| header.columns.len() > 1 && !header.row.is_comment();
        if candidates.iter().any(|header| is_ours(header) && is_plain(header)) {
            candidates.retain(is_ours);
        }
        let mut header = candidates.into_iter().min_by_key(|header| {
            let Self { row, .. } = header;
            let known = header.known_columns();
            let is_doubtful = row.is_comment() || known < 2;
            (is_doubtful, Reverse(known), row.line, Reverse(row.cells.len()))
        })?;
        if let Some(above) =
            top(header.delimiter).take_while(|row| row.line < header.row.line).last()
        {
            header.drop_bmc_group(&above);
        }
        Some(header)
    }

    /// How many different columns it names. Machines called `ip-10-0-0-1` must not make a header.
    pub fn known_columns(&self) -> usize {
        self.columns.iter().flatten().map(|used| used.column).collect::<BTreeSet<_>>().len()
    }

    pub fn has(&self, column: Column) -> bool {
        self.columns.iter().flatten().any(|used| used.column == column)
    }

    /// Applying replaces each record, so a column that is missed would be wiped.
    pub fn errors(&self) -> Vec<YamlError> {
        let mut seen = BTreeSet::new();
        let mut problems = Vec::new();
        for (used, heading) in self.columns.iter().zip(&self.row.cells) {
            match used.map(|used| used.column) {
                Some(column) if !seen.insert(column) && !column.is_list() => {
                    problems.push(format!("there are two `{}` columns", column.heading()));
                }
                None if Column::of(heading).is_none() => {
                    problems.extend(Column::misspelt_as(heading).map(|meant| {
                        format!("unknown column {heading:?}; did you mean `{}`?", meant.heading())
                    }));
                }
                _ => {}
            }
        }
        problems.into_iter().map(|problem| YamlError::new(self.row.line, problem)).collect()
    }

    /// Whether these cells have a MAC or an address where a machine's row has one.
    pub fn fits_machine<'a>(&self, cells: impl Iterator<Item = &'a str>) -> bool {
        self.columns.iter().zip(cells).any(|(used, cell)| {
            let first = cell.trim().split([' ', ',', ';', '/']).next().unwrap_or_default();
            match used.map(|used| used.column) {
                Some(Column::Mac) => first.parse::<Mac>().is_ok(),
                Some(Column::Address) => first.parse::<IpAddr>().is_ok(),
                _ => false,
            }
        })
    }

    /// A delivery sheet may have `iDRAC` in a merged cell above a second `MAC` and `IP`. In CSV,
    /// a merged cell is its text and then empty cells.
    fn drop_bmc_group(&mut self, above: &Row) {
        let mut is_bmc = false;
        // The first cell may be a title, which says nothing of the columns.
        for (position, used) in self.columns.iter_mut().enumerate().skip(1) {
            if let Some(group) = above.cells.get(position).filter(|group| !group.is_empty()) {
                let is_label = group.split(' ').count() <= MAX_GROUP_WORDS && !above.is_comment();
                is_bmc = is_label && mentions_bmc(group);
            }
            if is_bmc && used.is_some_and(|it| matches!(it.column, Column::Mac | Column::Address)) {
                *used = None;
            }
        }
    }
}

/// Whether the row is one of headings: two or more, of which one is for the name.
pub fn is_headings(row: &Row) -> bool {
    let is_ours = |cell: &String| Column::of(cell).filter(|_| !has_digit(cell));
    let ours: BTreeSet<_> = row.cells.iter().filter_map(is_ours).collect();
    ours.len() > 1 && ours.iter().any(|column| column.is_naming())
}

/// `hostname1` is a machine.
fn has_own_name_heading(row: &Row) -> bool {
    let words = row.cells.iter().filter(|cell| !has_digit(cell));
    words.filter_map(|cell| Column::of(cell)).any(Column::is_naming)
}

/// `server` may be a machine too, unless it stands beside a heading such as `MAC`.
fn has_name_heading(row: &Row) -> bool {
    let columns = columns_of(row);
    let has = |test: fn(Column) -> bool| columns.iter().flatten().any(|used| test(used.column));
    has_own_name_heading(row) || has(Column::is_naming) && has(Column::is_list)
}

fn has_digit(cell: &str) -> bool {
    cell.contains(|c: char| c.is_ascii_digit())
}

pub fn columns_of(row: &Row) -> Vec<Option<Used>> {
    let width = row.cells.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
    let headings = &row.cells[..width];
    let mut taken: BTreeSet<_> = headings.iter().filter_map(|cell| Column::of(cell)).collect();
    let has_names = taken.iter().any(|column| column.is_naming());
    let read = |heading: &String| {
        if let Some(column) = Column::of(heading) {
            return Some(Used { column, is_inferred: false });
        }
        let column = Column::inferred_from(heading)?;
        // Our own heading wins: beside `Name`, `Device` may be anything.
        let is_needless = column.is_naming() && (has_names || has_digit(heading));
        let is_used = !is_needless && (column.is_list() || taken.insert(column));
        is_used.then_some(Used { column, is_inferred: true })
    };
    headings.iter().map(read).collect()
}
