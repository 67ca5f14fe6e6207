//! `streams query`, which takes sstream-query's arguments.

use std::fmt::Write;

use anyhow::Result;
use clap::Args;
use firstlight_simplestreams::{Filter, Item, Location};
use indicatif::HumanBytes;

use super::{
    flags::SourceArgs,
    output::print,
    template::{Fields, Template, dictionary},
};

#[derive(Args)]
pub struct Query {
    /// Only the newest N versions of each product that match
    #[arg(long, value_name = "N")]
    max: Option<usize>,
    /// Print a JSON array, in which every value is a string
    #[arg(long, group = "format")]
    json: bool,
    /// Print each item as a Python dictionary, one field to a line
    #[arg(long, group = "format")]
    pretty: bool,
    /// Print one line for each item, such as '%(release)s %(item_url)s'
    #[arg(short, long, group = "format", value_name = "FORMAT", allow_hyphen_values = true)]
    output_format: Option<Template>,
    #[command(flatten)]
    source: SourceArgs,
    /// KEY=VALUE, KEY!=VALUE, KEY~REGEX or KEY!~REGEX; all must hold
    #[arg(value_name = "FILTER", help_heading = None)]
    filters: Vec<Filter>,
}

impl Query {
    /// Prints nothing until every file has been read, so that no list is ever silently partial.
    pub async fn run(self) -> Result<()> {
        let (source, start) = self.source.resolve()?;
        let tree = source.open(start.as_ref()).await?;
        let mut text = String::new();
        let mut rows = Vec::new();
        let visit = |visit: firstlight_simplestreams::Visit| {
            for item in visit?.1.select(&self.filters, self.max) {
                let fields = || fields(&item, &source.location);
                match &self.output_format {
                    Some(template) => match template.render(&fields()) {
                        Ok(line) => text.extend([&line, "\n"]),
                        Err(key) => tracing::warn!("skipping {item}: it has no {key}"),
                    },
                    None if self.json => push_json(&mut text, &fields()),
                    None if self.pretty => text.extend([&dictionary(&fields(), ",\n "), "\n"]),
                    None => rows.push(row(&item)),
                }
            }
            Ok(())
        };
        tree.walk_for(&self.filters, |_| true, visit).await?;
        match (self.json, text.is_empty()) {
            (true, true) => print("[]\n"),
            (true, false) => print(&(text + "\n]\n")),
            (false, false) => print(&text),
            (false, true) if rows.is_empty() => {
                tracing::info!("Nothing to list.");
                Ok(())
            }
            (false, true) => print(&table(&rows)),
        }
    }
}

fn fields<'d>(item: &Item<'d>, root: &Location) -> Fields<'d> {
    let mut fields = item.fields();
    // For a local file sstream-query gives a plain path, which scripts hand to `cp`.
    let url = item.path().map(|path| match root.join(&path) {
        Location::Directory(file) => file.display().to_string(),
        web => web.to_string(),
    });
    fields.extend(url.map(|url| ("item_url", url.into())));
    fields
}

/// Adds one element to an array that is indented by two spaces.
fn push_json(array: &mut String, fields: &Fields) {
    array.push_str(if array.is_empty() { "[\n  " } else { ",\n  " });
    let object = serde_json::to_string_pretty(fields).expect("every key is a string");
    array.push_str(&object.replace('\n', "\n  "));
}

const HEADINGS: [&str; 7] = ["PRODUCT", "VERSION", "ITEM", "REGION", "ID", "SIZE", "PATH"];
type Row = [String; HEADINGS.len()];

fn row(item: &Item) -> Row {
    let [product, version, name] = item.names();
    let size =
        item.text("size").parse().map(|size| HumanBytes(size).to_string()).unwrap_or_default();
    let cells =
        [product, version, name, &item.text("region"), &item.text("id"), &size, &item.text("path")];
    // A stream must not be able to send escape sequences to the terminal.
    cells.map(|cell| cell.replace(char::is_control, "\u{fffd}"))
}

/// Leaves out the columns that no row fills.
fn table(rows: &[Row]) -> String {
    let widest =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let columns: Vec<_> = (0..HEADINGS.len())
        .map(|column| (column, widest(column)))
        .filter(|(_, width)| *width > 0)
        .map(|(column, width)| (column, width.clamp(HEADINGS[column].len(), MAX_PADDING)))
        .collect();
    let mut text = String::new();
    for row in [&HEADINGS.map(String::from)].into_iter().chain(rows) {
        for &(column, width) in &columns {
            _ = write!(text, "{:width$}  ", row[column]);
        }
        text.truncate(text.trim_end().len());
        text.push('\n');
    }
    text
}

/// One very long cell does not widen every row.
const MAX_PADDING: usize = 100;
