//! Tables on standard output.

use std::io::{self, Write};

use firstlight_model::controls::escape_all;

use crate::terminal::Stdout;

/// Prints aligned columns.
pub fn print<const N: usize>(
    heads: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    print_rows(&heads, rows.into_iter().map(Vec::from))
}

/// Like [`print`], for columns that are not known until it runs.
pub fn print_rows(
    heads: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> anyhow::Result<()> {
    let shown =
        |cell: &str| if cell.is_empty() { "-".into() } else { escape_all(cell).into_owned() };
    let mut table: Vec<Vec<String>> = vec![heads.iter().map(|head| shown(head)).collect()];
    table.extend(rows.into_iter().map(|row| row.iter().map(|cell| shown(cell)).collect()));
    let mut widths = vec![0; heads.len()];
    for row in &table {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = cell.chars().count().max(*width);
        }
    }
    let mut out = io::BufWriter::new(Stdout);
    for row in table {
        // One long cell must not push every other row off the screen.
        const WIDEST: usize = 48;
        let cells = row
            .iter()
            .zip(widths.iter().copied())
            .map(|(cell, width)| format!("{cell:0$}  ", width.min(WIDEST)));
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(out.flush()?)
}

/// A time from the admin API in whole seconds, or nothing.
pub fn time(value: &serde_json::Value) -> String {
    let time = value.as_str().and_then(|text| text.parse::<jiff::Timestamp>().ok());
    time.map(|time| format!("{time:.0}")).unwrap_or_default()
}
