//! `firstlight export`.

use std::io::BufWriter;

use anyhow::{Context, ensure};
use clap::ValueEnum;
use firstlight_manifest::{Format, ManifestWriter};
use firstlight_model::INSTANCES;
use reqwest::Method;

use crate::{
    client::Connection,
    terminal::{Stdout, reader_has_gone},
};

#[derive(Clone, Copy, ValueEnum)]
enum Output {
    Yaml,
    Json,
}

#[derive(clap::Args)]
pub struct Export {
    #[arg(short, long, value_name = "FORMAT", default_value = "yaml")]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

impl Export {
    /// The server sends one record to a line, so a fleet of any size passes through.
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let mut response = client.send(client.request(Method::GET, &["export"])).await?;
        let format = match self.output {
            Output::Yaml => Format::Yaml,
            Output::Json => Format::Json,
        };
        let mut writer = ManifestWriter::new(BufWriter::new(Stdout), format);
        let (mut line, mut section, mut is_whole) = (Vec::new(), String::new(), false);
        while let Some(chunk) = response.chunk().await.context("the export is incomplete")? {
            if reader_has_gone() {
                return Ok(());
            }
            for piece in chunk.split_inclusive(|byte| *byte == b'\n') {
                line.extend_from_slice(piece);
                let Some(text) = line.strip_suffix(b"\n") else { continue };
                if let Some(key) = section_started_by(text) {
                    section = key;
                } else if text == b"]}" {
                    is_whole = true;
                } else {
                    let record = text.strip_suffix(b",").unwrap_or(text);
                    writer.add_to(&section, &serde_json::from_slice(record)?)?;
                }
                line.clear();
            }
        }
        ensure!(is_whole, "the export is incomplete");
        Ok(writer.finish_as(INSTANCES)?)
    }
}

/// The key in `{"profiles": [` or `], "groups": [`. A later release's server may have more.
fn section_started_by(line: &[u8]) -> Option<String> {
    let rest = line.strip_prefix(b"{\"").or_else(|| line.strip_prefix(b"], \""))?;
    String::from_utf8(rest.strip_suffix(b"\": [")?.to_vec()).ok()
}
