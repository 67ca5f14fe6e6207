//! What a scalar means, by its look or by its tag.

use firstlight_model::decode_base64;
use granit_parser::{Event, ScalarStyle, Tag};
use serde_json::{Number, Value};

pub(crate) fn is_null(event: &Event<'_>) -> bool {
    matches!(event, Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. }
        if is_null_word(value))
}

fn is_null_word(text: &str) -> bool {
    matches!(text, "" | "~" | "null" | "Null" | "NULL")
}

/// Only what JSON would read as a number is one, so `0644`, `no` and `12:34:56` stay as typed.
pub(super) fn plain(text: &str, in_json: bool) -> Result<Value, String> {
    Ok(match text {
        _ if is_null_word(text) => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        // Python's JSON writer puts these, which YAML would take for text.
        "NaN" | "Infinity" | "-Infinity" if in_json => {
            return Err(format!("JSON has no {text}; write null, or put it in quotes"));
        }
        // In YAML, `5707e61` is far more often a short hash or a MAC than a power of ten.
        _ if !in_json && text.contains(['e', 'E']) && !text.contains(['.', '+', '-']) => {
            text.into()
        }
        _ => text.parse::<Number>().map_or_else(|_| text.into(), Value::Number),
    })
}

/// The value by its tag (<https://yaml.org/spec/1.2.2/#103-core-schema>), or `None` if the tag
/// leaves that to the text. Tags such as `!vault` are refused, since their meaning would be lost.
pub(super) fn tagged(text: &str, tag: &Tag) -> Result<Option<Value>, String> {
    let mismatch = || format!("the value does not fit its tag {}", tag.original());
    let value = match standard_name(tag).as_deref() {
        Some("null") if text.is_empty() => Value::Null,
        Some("map" | "seq" | "null") => return Ok(None),
        Some("str" | "timestamp") => text.into(),
        None if tag.original() == "!" => text.into(),
        Some("bool") => match text.to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" => true.into(),
            "false" | "no" | "off" => false.into(),
            _ => return Err(mismatch()),
        },
        Some("int") if has_leading_zero(text) => {
            return Err("a leading 0 is octal in YAML 1.1 only; write 0o, or leave it out".into());
        }
        Some("int") => integer(text).ok_or_else(mismatch)?.into(),
        Some("float") => without_plus(text).parse::<Number>().map_err(|_| mismatch())?.into(),
        Some("binary") => {
            let bytes = decode_base64(&text.replace([' ', '\t'], "")).ok_or_else(mismatch)?;
            let problem = "!!binary holds bytes that are not text; use a key that ends in _base64";
            String::from_utf8(bytes).map_err(|_| problem)?.into()
        }
        _ => return Err(unsupported(tag)),
    };
    Ok(Some(value))
}

pub(super) fn check_collection_tag(tag: &Tag) -> Result<(), String> {
    match tag.core_suffix() {
        Some("map" | "seq" | "null" | "str") => Ok(()),
        _ => Err(unsupported(tag)),
    }
}

fn standard_name(tag: &Tag) -> Option<String> {
    tag.suffix_in_namespace("tag:yaml.org,2002:").map(Into::into)
}

fn unsupported(tag: &Tag) -> String {
    format!("the tag {} is not supported", tag.original())
}

fn without_plus(text: &str) -> &str {
    text.strip_prefix('+').unwrap_or(text)
}

fn has_leading_zero(text: &str) -> bool {
    matches!(text.trim_start_matches(['+', '-']).as_bytes(), [b'0', b'0'..=b'9', ..])
}

fn integer(text: &str) -> Option<Number> {
    match text.split_at_checked(2) {
        Some(("0x", digits)) => u64::from_str_radix(digits, 16).ok().map(Number::from),
        Some(("0o", digits)) => u64::from_str_radix(digits, 8).ok().map(Number::from),
        _ if text.contains(['.', 'e', 'E']) => None,
        _ => without_plus(text).parse().ok(),
    }
}
