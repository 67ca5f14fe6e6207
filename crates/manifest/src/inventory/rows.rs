//! Splits text into rows of tidy cells, each row with its line.

use std::io::Read;

use crate::YamlError;

/// Put after the text. If it does not come back as a row of its own, a quote was never closed.
const END: &str = "\u{0}end";

pub struct Row {
    pub line: usize,
    pub cells: Vec<String>,
}

impl Row {
    /// Empty, if the row is too short to have it.
    pub fn cell(&self, position: usize) -> &str {
        self.cells.get(position).map_or("", String::as_str)
    }

    /// `#1` and `#N/A` are values that a spreadsheet may have in its first column.
    pub fn is_comment(&self) -> bool {
        let rest = self.cell(0).strip_prefix('#');
        rest.is_some_and(|rest| rest.parse::<u32>().is_err() && !rest.eq_ignore_ascii_case("n/a"))
    }

    /// The line that Markdown, `psql` and PowerShell draw below the headings.
    pub fn is_rule(&self) -> bool {
        self.cells.iter().all(|cell| cell.chars().all(|c| "-=+: ".contains(c)))
    }
}

/// Blank rows are left out.
pub fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row, YamlError>> {
    let input = text.as_bytes().chain(&b"\n"[..]).chain(END.as_bytes());
    let mut reader = csv::ReaderBuilder::new();
    let reader = reader.delimiter(delimiter).has_headers(false).flexible(true).from_reader(input);
    let (mut line, mut counted) = (1, 0);
    reader.into_records().filter_map(move |record| {
        let record = match record {
            Ok(record) => record,
            Err(error) => return Some(Err(YamlError { line, problem: error.to_string() })),
        };
        // The library's own count knows no lone CR, and puts a row on the blank line above it.
        let start = record.position().and_then(|at| usize::try_from(at.byte()).ok());
        let rest = start.and_then(|start| text.get(start..)).unwrap_or_default();
        let start = text.len() - rest.trim_start_matches(['\r', '\n']).len();
        let before = text.get(counted..start).unwrap_or_default();
        line += before.matches(['\r', '\n']).count() - before.matches("\r\n").count();
        counted = start;

        if let Some(last) = record.iter().next_back().filter(|cell| cell.ends_with(END)) {
            let problem = "a quote is opened here and never closed".into();
            return (last != END).then_some(Err(YamlError { line, problem }));
        }
        let cells: Vec<String> = record.iter().map(tidy).collect();
        cells.iter().any(|cell| !cell.is_empty()).then_some(Ok(Row { line, cells }))
    })
}

/// People type `a, "b, c"`, but a quote opens a cell only straight after the delimiter.
pub fn without_spaces_before_quotes(text: &str, delimiter: u8) -> String {
    let mut tight = String::with_capacity(text.len());
    for (position, piece) in text.split_inclusive('"').enumerate() {
        let is_unquoted = position % 2 == 0;
        match piece.strip_suffix('"').map(|before| before.trim_end_matches(' ')) {
            Some(before) if is_unquoted && before.ends_with(char::from(delimiter)) => {
                tight.extend([before, "\""]);
            }
            _ => tight.push_str(piece),
        }
    }
    tight
}

/// Drops what cannot be seen, and the wrappers that make a spreadsheet keep a cell as text.
fn tidy(cell: &str) -> String {
    let cell =
        cell.replace(['\u{200b}', '\u{200e}', '\u{200f}', '\u{2060}', '\u{feff}', '\u{1a}'], "");
    let cell = cell.replace(['\u{a0}', '\u{202f}'], " ");
    let cell = cell.trim();
    let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"');
    let bare = quoted.and_then(|quoted| quoted.strip_suffix('"'));
    bare.or(cell.strip_prefix('\'')).unwrap_or(cell).trim().to_owned()
}
