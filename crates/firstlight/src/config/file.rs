//! Reads a configuration file into a flat list of dotted keys.

use std::{fs, io::Read, path::Path};

use anyhow::{Context, anyhow, bail, ensure};
use firstlight_manifest::{likely_slip, parse_yaml};
use firstlight_model::{ByteSize, json::scalar_text, text};
use serde_json::Value;

/// Far more than any settings take, and an end to a device that has none.
const MAX_SIZE: ByteSize = ByteSize(16 << 20);

pub struct File {
    /// Each key, in lower case, with its value or the items of its list.
    pub entries: Vec<(String, Vec<String>)>,
    pub is_toml: bool,
}

/// The extension tells the format. Without a known one, TOML is tried first.
pub fn read(path: &Path) -> anyhow::Result<File> {
    let name = path.display();
    let mut bytes = Vec::new();
    fs::File::open(path)
        .and_then(|file| file.take(MAX_SIZE.0 as u64 + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read {name}"))?;
    ensure!(bytes.len() <= MAX_SIZE.0, "{name}: over the limit of {MAX_SIZE} for settings");
    let text = text::decode(&bytes).map_err(|error| anyhow!("{name}:{}: {error}", error.line))?;
    // TOML takes no lone CR for a line end.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let as_toml = || {
        // The error's own rendering quotes the line, which may hold a secret.
        text.parse().map(|table| from_toml(toml::Value::Table(table))).map_err(
            |error: toml::de::Error| {
                let before = error.span().and_then(|span| text.as_bytes().get(..span.start));
                let line = text::line_after(before.unwrap_or_default());
                anyhow!("{name}:{line}: {}{}", error.message(), likely_slip(&text, line))
            },
        )
    };
    let as_yaml = || match parse_yaml(&text) {
        Ok(value) if value.is_object() || value.is_null() => Ok(value),
        Ok(_) => Err(anyhow!("{name}: expected a mapping of settings")),
        Err(error) => Err(anyhow!("{name}:{}: {}", error.line, error.problem)),
    };
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    let (root, is_toml) = match (extension.to_str(), as_toml()) {
        (Some("yml" | "yaml" | "json"), _) => (as_yaml()?, false),
        (Some("toml"), toml) | (_, toml @ Ok(_)) => (toml?, true),
        (_, Err(toml_error)) => (as_yaml().map_err(|_| toml_error)?, false),
    };
    let mut entries = Vec::new();
    flatten(String::new(), &root, &mut entries).with_context(|| name.to_string())?;
    Ok(File { entries, is_toml })
}

fn from_toml(value: toml::Value) -> Value {
    match value {
        toml::Value::Table(table) => {
            table.into_iter().map(|(key, value)| (key, from_toml(value))).collect()
        }
        toml::Value::Array(items) => items.into_iter().map(from_toml).collect(),
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) => number.to_string().into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
    }
}

fn flatten(
    key: String,
    value: &Value,
    entries: &mut Vec<(String, Vec<String>)>,
) -> anyhow::Result<()> {
    match value {
        Value::Null => {}
        Value::Object(members) => {
            for (name, member) in members {
                let dot = if key.is_empty() { "" } else { "." };
                flatten(format!("{key}{dot}{}", name.to_lowercase()), member, entries)?;
            }
        }
        Value::Array(items) => match items.iter().map(scalar_text).collect() {
            Some(items) => entries.push((key, items)),
            None => bail!("{key}: expected a list of plain values"),
        },
        scalar => entries.push((key, scalar_text(scalar).into_iter().collect())),
    }
    Ok(())
}
