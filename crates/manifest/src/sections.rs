//! Walks the sections of a manifest in YAML or JSON.

use std::collections::HashMap;

use firstlight_model::{INSTANCES, ResourceKind, STATUS_KEY};
use granit_parser::Event;
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::{
    YamlError,
    loader::{Entry, Loader},
    yaml::{Builder, Lines, is_null, json_as_yaml},
};

/// The error that it returns is one after which nothing more could be read.
pub(crate) fn read(text: &str, loader: &mut Loader<'_, '_>) -> Result<(), YamlError> {
    let text = json_as_yaml(text);
    let mut builder = Builder::new(&text);
    let result = if is_printed_record(&text) {
        read_printed_record(&mut builder, loader)
    } else {
        read_documents(&mut builder, loader)
    };
    builder.events.errors.into_iter().for_each(|error| loader.error(error));
    builder.events.warnings.into_iter().for_each(|warning| loader.warning(warning));
    result
}

/// `get KIND NAME -o json` prints one record, with no manifest around it.
fn is_printed_record(text: &str) -> bool {
    let keys = serde_json::from_str::<HashMap<String, IgnoredAny>>(text);
    keys.is_ok_and(|keys| keys.contains_key(STATUS_KEY) && !keys.contains_key(INSTANCES))
}

fn read_printed_record(
    builder: &mut Builder<'_>,
    loader: &mut Loader<'_, '_>,
) -> Result<(), YamlError> {
    let Some(first) = builder.events.next_document()? else { return Ok(()) };
    let line = builder.events.line();
    let (value, fields) = builder.value(first)?;
    let section = match value[STATUS_KEY]["kind"].as_str() {
        None => INSTANCES,
        Some(name) => match ResourceKind::named(name) {
            Some(kind) => kind.plural,
            None => return Err(YamlError::new(line, format!("this release knows no {name}"))),
        },
    };
    loader.add(Entry { section, value, line, fields });
    Ok(())
}

fn read_documents(builder: &mut Builder<'_>, loader: &mut Loader<'_, '_>) -> Result<(), YamlError> {
    let mut has_section = false;
    while let Some(first) = builder.events.next_document()? {
        if !matches!(first, Event::MappingStart { .. }) {
            return Err(builder.events.fatal("a manifest is a mapping with the key `instances`"));
        }
        while let Some(key) = builder.next_key()? {
            match ResourceKind::of_section(&key) {
                Ok(kind) => {
                    has_section = true;
                    read_section(kind.map_or(INSTANCES, |kind| kind.plural), builder, loader)?;
                    continue;
                }
                // A place for anchors, as in Compose files.
                Err(_) if key.starts_with("x-") => {}
                Err(error) => builder.events.refuse(error),
            }
            let first = builder.events.next()?;
            builder.value(first)?;
        }
    }
    if !has_section && builder.events.errors.is_empty() {
        return Err(YamlError::new(1, "the manifest has no `instances` or `profiles`"));
    }
    Ok(())
}

fn read_section(
    section: &'static str,
    builder: &mut Builder<'_>,
    loader: &mut Loader<'_, '_>,
) -> Result<(), YamlError> {
    let first = builder.events.next()?;
    if !matches!(first, Event::SequenceStart { .. }) {
        let line = builder.events.line();
        match builder.value(first)?.0 {
            Value::Null => {}
            // From an alias.
            Value::Array(items) => {
                let entry = |value| Entry { section, value, line, fields: Lines::new() };
                items.into_iter().filter(|it| !it.is_null()).for_each(|it| loader.add(entry(it)));
            }
            _ => {
                let problem = "expected a list, in which each record starts with `- `";
                loader.error(YamlError::new(line, format!("{section}: {problem}")));
            }
        }
        return Ok(());
    }
    loop {
        let first = match builder.events.next()? {
            Event::SequenceEnd { .. } => return Ok(()),
            event if is_null(&event) => continue,
            event => event,
        };
        let line = builder.events.line();
        let (value, fields) = builder.value(first)?;
        loader.add(Entry { section, value, line, fields });
    }
}
