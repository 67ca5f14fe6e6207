//! Reads YAML as JSON values, and remembers where each field stood.
//!
//! Going through serde would round `20.10` and long integers to floats, and lose the lines.
//! JSON is read as the subset of YAML that it is.

mod builder;
mod events;
mod scalar;

use std::borrow::Cow;

pub(crate) use builder::{Builder, Lines, TEXT_SUFFIX};
pub(crate) use scalar::is_null;
use serde::de::IgnoredAny;
use serde_json::Value;

/// What is wrong on one line of a text.
#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct YamlError {
    pub line: usize,
    pub problem: String,
}

impl YamlError {
    pub(crate) fn new(line: usize, problem: impl ToString) -> Self {
        Self { line, problem: problem.to_string() }
    }
}

/// Reads a file that holds at most one document. An empty file is null.
pub fn parse_yaml(text: &str) -> Result<Value, YamlError> {
    Builder::new(text).only_document()
}

/// Escapes the characters that a JSON string may hold bare and YAML may not. Other text is left.
pub(crate) fn json_as_yaml(text: &str) -> Cow<'_, str> {
    let is_special = |c: char| {
        matches!(
            c,
            '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}'
        )
    };
    if !text.contains(is_special) || serde_json::from_str::<IgnoredAny>(text).is_err() {
        return text.into();
    }
    let escape = |c| if is_special(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    text.chars().map(escape).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn scalars_stay_as_typed() {
        let value = parse_yaml("[no, 0644, 20.10, 5707e61, 18446744073709551616123, !!str 1, ~]");
        assert_eq!(
            value.unwrap().to_string(),
            r#"["no","0644",20.10,"5707e61",18446744073709551616123,"1",null]"#
        );
    }

    #[test]
    fn standard_tags_give_their_type() {
        let text = "[!!int 5, !!int '-7', !!int 0x1f, !!int 0o17, !!float 2.50, !!bool yes, ! 1,
            !!timestamp 2026-01-02, !!binary aGk=, !!null '']";
        assert_eq!(
            parse_yaml(text).unwrap().to_string(),
            r#"[5,-7,31,15,2.50,true,"1","2026-01-02","hi",null]"#
        );
    }

    #[test]
    fn a_key_may_have_an_anchor_or_be_an_alias() {
        let value = parse_yaml("{&k tier: &v edge, copy: *k, *v : 1}").unwrap();
        assert_eq!(value, json!({"tier": "edge", "copy": "tier", "edge": 1}));
    }

    #[test]
    fn own_keys_win_over_merged_ones() {
        let value = parse_yaml("a: &base {x: 1, y: 2}\nb: {y: 3, <<: *base}\n").unwrap();
        assert_eq!(value["b"], json!({"x": 1, "y": 3}));
    }

    #[test]
    fn doubtful_documents_are_refused_with_their_line() {
        for (text, line, problem) in [
            ("a: 1\nb: 2\na: 3\n", 3, "given twice"),
            ("a: 1\nb: !vault x\n", 2, "!vault"),
            ("a: !!int 0644\n", 1, "octal"),
            ("a: !!int 1.5\n", 1, "!!int"),
            ("a: !!binary /w==\n", 1, "_base64"),
            ("a: &x [*x]\n", 1, "own anchor"),
            ("a: {{ b }}\n", 1, "in quotes"),
            ("a: 1\n---\nb: 2\n", 3, "one document"),
            ("{\"a\": \"NaN\",\n\"b\": NaN}", 2, "JSON has no NaN"),
            ("a: 1\nb: \"open", 2, "quote"),
        ] {
            let error = parse_yaml(text).unwrap_err();
            assert!(error.line == line && error.problem.contains(problem), "{text}: {error}");
        }
    }

    #[test]
    fn aliases_cannot_exhaust_memory_or_stack() {
        let chain = |count: usize, copies: usize| -> String {
            let link =
                |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(copies));
            std::iter::once("a0: &a0 x\n".to_owned()).chain((1..count).map(link)).collect()
        };
        assert!(parse_yaml(&chain(12, 9)).unwrap_err().problem.contains("too much data"));
        assert!(parse_yaml(&chain(500, 1)).unwrap_err().problem.contains("depth limit"));
    }
}
