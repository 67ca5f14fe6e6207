//! The Python formats of sstream-query's output: `-o '%(key)s'`, and a printed dictionary.

use std::{borrow::Cow, collections::BTreeMap, fmt::Write, str::FromStr};

pub type Fields<'a> = BTreeMap<&'a str, Cow<'a, str>>;

#[derive(Clone, Debug)]
pub struct Template(Vec<Part>);

#[derive(Clone, Debug)]
enum Part {
    Text(String),
    /// `%(key)-WIDTH.PRECISIONs`. With no key it is the whole item.
    Field {
        key: Option<String>,
        is_left: bool,
        width: u16,
        precision: Option<u16>,
    },
}

impl FromStr for Template {
    type Err = &'static str;

    fn from_str(mut text: &str) -> Result<Self, &'static str> {
        let mut parts = Vec::new();
        while let Some((before, after)) = text.split_once('%') {
            parts.push(Part::Text(before.into()));
            let (part, rest) = match after.strip_prefix('%') {
                Some(rest) => (Part::Text("%".into()), rest),
                None => field(after).ok_or("expected %(key)s, %(key)-20s or %% after each %")?,
            };
            parts.push(part);
            text = rest;
        }
        parts.push(Part::Text(text.into()));
        Ok(Self(parts))
    }
}

fn field(text: &str) -> Option<(Part, &str)> {
    let (key, text) = match text.strip_prefix('(') {
        Some(text) => text.split_once(')').map(|(key, rest)| (Some(key.to_owned()), rest))?,
        None => (None, text),
    };
    let (layout, rest) = text.split_once('s')?;
    let (width, precision) = match layout.split_once('.') {
        Some((width, precision)) => (width, Some(precision.parse().ok()?)),
        None => (layout, None),
    };
    let digits = width.trim_start_matches('-');
    let is_left = digits.len() < width.len();
    let width = if digits.is_empty() { 0 } else { digits.parse().ok()? };
    Some((Part::Field { key, is_left, width, precision }, rest))
}

impl Template {
    /// Fails with the key that the item lacks.
    pub fn render(&self, fields: &Fields) -> Result<String, &str> {
        let mut line = String::new();
        for part in &self.0 {
            let (value, is_left, width, precision) = match part {
                Part::Text(text) => (text.into(), true, 0, None),
                Part::Field { key, is_left, width, precision } => {
                    let value = match key {
                        Some(key) => fields.get(key.as_str()).ok_or(key.as_str())?.clone(),
                        None => dictionary(fields, ", ").into(),
                    };
                    (value, *is_left, usize::from(*width), *precision)
                }
            };
            let value: String =
                value.chars().take(precision.map_or(usize::MAX, usize::from)).collect();
            _ = if is_left {
                write!(line, "{value:<width$}")
            } else {
                write!(line, "{value:>width$}")
            };
        }
        Ok(line)
    }
}

/// A Python literal.
pub fn dictionary(fields: &Fields, separator: &str) -> String {
    let members: Vec<_> =
        fields.iter().map(|(key, value)| format!("{}: {}", quote(key), quote(value))).collect();
    format!("{{{}}}", members.join(separator))
}

fn quote(text: &str) -> String {
    let mut quoted = String::from('\'');
    for character in text.chars() {
        match character {
            '\'' | '\\' => quoted.extend(['\\', character]),
            _ if character.is_control() => _ = write!(quoted, "\\x{:02x}", u32::from(character)),
            _ => quoted.push(character),
        }
    }
    quoted + "'"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn templates_render_as_in_python() {
        let fields = Fields::from([("id", "ami-1234".into()), ("note", "it's\n".into())]);
        for (template, line) in [
            ("%(id)s is 100%%", Ok("ami-1234 is 100%")),
            ("[%(id)-10s][%(id)10s][%(id).3s]", Ok("[ami-1234  ][  ami-1234][ami]")),
            ("%s", Ok(r"{'id': 'ami-1234', 'note': 'it\'s\x0a'}")),
            ("%(size)s", Err("size")),
        ] {
            let template: Template = template.parse().unwrap();
            assert_eq!(template.render(&fields), line.map(String::from));
        }
        for template in ["%", "%(id", "%(id)d", "%(id)d %(id)s"] {
            assert!(template.parse::<Template>().is_err(), "{template}");
        }
    }
}
