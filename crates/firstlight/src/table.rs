//! Tables on standard output.

use std::io::{self, Write};

use firstlight_model::controls::escape_all;

use crate::terminal::Stdout;

/// Prints aligned columns.
pub fn print<const N: usize>(
    heads: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    let shown = |cell: String| {
        if cell.is_empty() { "-".into() } else { escape_all(&cell).into_owned() }
    };
    let rows: Vec<_> =
        [heads.map(String::from)].into_iter().chain(rows).map(|row| row.map(shown)).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let mut out = io::BufWriter::new(Stdout);
    for row in rows {
        // One long cell must not push every other row off the screen.
        const WIDEST: usize = 48;
        let cells =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:0$}  ", width.min(WIDEST)));
        writeln!(out, "{}", cells.collect::<String>().trim_end())?;
    }
    Ok(out.flush()?)
}

/// A time from the admin API in whole seconds, or nothing.
pub fn time(value: &serde_json::Value) -> String {
    let time = value.as_str().and_then(|text| text.parse::<jiff::Timestamp>().ok());
    time.map(|time| format!("{time:.0}")).unwrap_or_default()
}
