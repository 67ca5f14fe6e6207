//! Turns a YAML parser's events into JSON values, and remembers where each field stood.
//!
//! Going through serde would round `20.10` and long integers to floats, and lose the lines.
//! JSON is read as the subset of YAML that it is.

use std::{borrow::Cow, collections::HashMap};

use firstlight_model::Limits;
use granit_parser::{Event, Parser, ScalarStyle, StrInput, Tag};
use serde::de::IgnoredAny;
use serde_json::{Map, Number, Value};

use crate::likely_slip;

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct YamlError {
    pub line: usize,
    pub problem: String,
}

/// Paths such as `addresses[1]`, each with its line.
pub(crate) type Lines = Vec<(String, usize)>;

/// An instance's fields and their items are located; what lies inside a document is not.
const LOCATED_LEVELS: usize = 2;
/// A few lines of aliases can expand to terabytes. These bound the memory that they may take.
const MAX_ALIASED_PER_VALUE: usize = 256 << 20;
const MAX_ALIASED_PER_FILE: usize = 16 << 30;
const NODE_WEIGHT: usize = 128;

/// Reads a file that holds at most one document. An empty file is null.
pub fn parse_yaml(text: &str) -> Result<Value, YamlError> {
    let mut reader = Reader::new(text);
    let Some(first) = reader.next_document()? else { return Ok(Value::Null) };
    let (value, _) = reader.value(first)?;
    match reader.next_document()? {
        None => Ok(value),
        Some(_) => Err(reader.error("expected one document, found another")),
    }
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

#[derive(Clone)]
struct Node {
    value: Value,
    weight: usize,
    height: usize,
}

pub(crate) struct Reader<'a> {
    text: &'a str,
    parser: Parser<'a, StrInput<'a>>,
    is_json: bool,
    line: usize,
    anchors: HashMap<usize, Node>,
    lines: Lines,
    aliased_in_value: usize,
    aliased_in_file: usize,
}

impl<'a> Reader<'a> {
    pub fn new(text: &'a str) -> Self {
        let mut options = granit_parser::Options::default();
        // Other parsers let a flow list close at its key's indentation, so people write that.
        options.strict_indentation = false;
        // A file that lacks its last line feed must not change the userdata that ends it.
        options.block_scalar_eof_without_line_feed = false;
        Self {
            text,
            parser: Parser::new_from_str_with_options(text, options),
            is_json: text.trim_start().starts_with('{'),
            line: 1,
            anchors: HashMap::new(),
            lines: Lines::new(),
            aliased_in_value: 0,
            aliased_in_file: 0,
        }
    }

    pub fn line(&self) -> usize {
        self.line
    }

    pub fn error(&self, problem: impl ToString) -> YamlError {
        let problem = problem.to_string() + &likely_slip(self.text, self.line);
        YamlError { line: self.line, problem }
    }

    pub fn next_event(&mut self) -> Result<Event<'a>, YamlError> {
        match self.parser.next() {
            None => Err(self.error("the file ends too early")),
            Some(Ok((event, span))) => {
                self.line = span.start.line();
                match &event {
                    // Valid YAML, but `key: value` read as one piece of text is never meant.
                    Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. }
                        if value.contains(":\u{a0}")
                            || value.trim_start_matches('-').starts_with('\u{a0}') =>
                    {
                        Err(self.error("expected a space"))
                    }
                    _ => Ok(event),
                }
            }
            Some(Err(error)) => {
                self.line = error.marker().line();
                Err(self.error(error.info()))
            }
        }
    }

    /// The first event of the next document that is not empty.
    pub fn next_document(&mut self) -> Result<Option<Event<'a>>, YamlError> {
        loop {
            match self.next_event()? {
                Event::StreamEnd { .. } => return Ok(None),
                Event::StreamStart { .. }
                | Event::DocumentStart { .. }
                | Event::DocumentEnd { .. } => {}
                event if is_null(&event) => {}
                event => return Ok(Some(event)),
            }
        }
    }

    /// The next key of the mapping being read, or `None` at its end.
    pub fn next_key(&mut self) -> Result<Option<String>, YamlError> {
        Ok(self.next_styled_key()?.map(|(key, _)| key))
    }

    /// Reads the whole value that starts with `first`.
    pub fn value(&mut self, first: Event<'a>) -> Result<(Value, Lines), YamlError> {
        self.aliased_in_value = 0;
        let node = self.node(first, Some(String::new()), 0)?;
        Ok((node.value, std::mem::take(&mut self.lines)))
    }

    fn next_styled_key(&mut self) -> Result<Option<(String, ScalarStyle)>, YamlError> {
        match self.next_event()? {
            Event::MappingEnd { .. } => Ok(None),
            Event::Scalar { value, style, .. } => Ok(Some((value.into_owned(), style))),
            _ => Err(self.error("a key must be text; put a value that starts with { in quotes")),
        }
    }

    fn node(
        &mut self,
        first: Event<'a>,
        path: Option<String>,
        level: usize,
    ) -> Result<Node, YamlError> {
        self.check_depth(level)?;
        let path = path.filter(|_| level < LOCATED_LEVELS);
        let (node, anchor) = match first {
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, level),
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let is_text = self.tag_means_text(tag.as_deref())?;
                let weight = NODE_WEIGHT + value.len();
                let value = match style {
                    // Python's JSON writer puts these, which YAML would take for text.
                    ScalarStyle::Plain { .. }
                        if self.is_json && matches!(&*value, "NaN" | "Infinity" | "-Infinity") =>
                    {
                        let problem =
                            format!("JSON has no {value}; write null, or put it in quotes");
                        return Err(self.error(problem));
                    }
                    ScalarStyle::Plain { .. } if !is_text => plain_scalar(&value, self.is_json),
                    _ => Value::String(value.into_owned()),
                };
                (Node { value, weight, height: 0 }, anchor_id)
            }
            Event::SequenceStart { anchor_id, tag, .. } => {
                self.tag_means_text(tag.as_deref())?;
                (self.sequence(path.as_deref(), level)?, anchor_id)
            }
            Event::MappingStart { anchor_id, tag, .. } => {
                self.tag_means_text(tag.as_deref())?;
                (self.mapping(path.as_deref(), level)?, anchor_id)
            }
            _ => return Err(self.error("expected a value")),
        };
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        Ok(node)
    }

    fn alias(&mut self, anchor: usize, level: usize) -> Result<Node, YamlError> {
        let node = self.anchors.get(&anchor);
        let node = node.ok_or_else(|| self.error("an alias stands inside its own anchor"))?;
        self.check_depth(level + node.height)?;
        self.aliased_in_value += node.weight;
        self.aliased_in_file += node.weight;
        if self.aliased_in_value > MAX_ALIASED_PER_VALUE
            || self.aliased_in_file > MAX_ALIASED_PER_FILE
        {
            return Err(self.error("aliases expand to too much data"));
        }
        Ok(node.clone())
    }

    fn sequence(&mut self, path: Option<&str>, level: usize) -> Result<Node, YamlError> {
        let (mut items, mut weight, mut height) = (Vec::new(), NODE_WEIGHT, 1);
        loop {
            let first = match self.next_event()? {
                Event::SequenceEnd { .. } => {
                    return Ok(Node { value: items.into(), weight, height });
                }
                event => event,
            };
            let path = self.locate(path.map(|path| format!("{path}[{}]", items.len())));
            let item = self.node(first, path, level + 1)?;
            (weight, height) = (weight + item.weight, height.max(item.height + 1));
            items.push(item.value);
        }
    }

    fn mapping(&mut self, path: Option<&str>, level: usize) -> Result<Node, YamlError> {
        let (mut members, mut weight, mut height) = (Map::new(), NODE_WEIGHT, 1);
        let mut merged = Vec::new();
        while let Some((key, style)) = self.next_styled_key()? {
            if members.contains_key(&key) {
                return Err(self.error(format!("the key `{key}` is given twice")));
            }
            let path = self.locate(path.map(|path| match path {
                "" => key.clone(),
                parent => format!("{parent}.{key}"),
            }));
            let first = self.next_event()?;
            let member = self.node(first, path, level + 1)?;
            (weight, height) = (weight + key.len() + member.weight, height.max(member.height + 1));
            match (key.as_str(), style, member.value) {
                ("<<", ScalarStyle::Plain { .. }, Value::Array(several)) => merged.extend(several),
                ("<<", ScalarStyle::Plain { .. }, one) => merged.push(one),
                (_, _, value) => _ = members.insert(key, value),
            }
        }
        for defaults in merged {
            let Value::Object(defaults) = defaults else {
                return Err(self.error("`<<` takes a mapping or a list of mappings"));
            };
            for (key, value) in defaults {
                members.entry(key).or_insert(value);
            }
        }
        Ok(Node { value: members.into(), weight, height })
    }

    fn locate(&mut self, path: Option<String>) -> Option<String> {
        self.lines.extend(path.clone().map(|path| (path, self.line)));
        path
    }

    fn check_depth(&self, depth: usize) -> Result<(), YamlError> {
        // One level more, for the instance around a document.
        if depth > Limits::WIDEST.json_depth + 1 {
            return Err(self.error(Limits::WIDEST.too_deep("")));
        }
        Ok(())
    }

    /// Refuses tags such as `!vault` or `!!binary`, whose meaning would be dropped in silence.
    fn tag_means_text(&self, tag: Option<&Tag>) -> Result<bool, YamlError> {
        match tag.map(|tag| (tag, tag.core_suffix())) {
            None | Some((_, Some("map" | "seq" | "null"))) => Ok(false),
            Some((_, Some("str"))) => Ok(true),
            Some((tag, _)) => {
                Err(self.error(format!("the tag {} is not supported", tag.original())))
            }
        }
    }
}

pub(crate) fn is_null(event: &Event<'_>) -> bool {
    matches!(event, Event::Scalar { value, style: ScalarStyle::Plain { .. }, .. }
        if plain_scalar(value, false).is_null())
}

/// Only what JSON would read as a number is one, so `0644`, `no` and `12:34:56` stay as typed.
fn plain_scalar(text: &str, in_json: bool) -> Value {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => Value::Null,
        "true" | "True" | "TRUE" => true.into(),
        "false" | "False" | "FALSE" => false.into(),
        // In YAML, `5707e61` is far more often a short hash or a MAC than a power of ten.
        _ if !in_json && text.contains(['e', 'E']) && !text.contains(['.', '+', '-']) => {
            text.into()
        }
        _ => text.parse::<Number>().map_or_else(|_| text.into(), Value::Number),
    }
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
    fn own_keys_win_over_merged_ones() {
        let value = parse_yaml("a: &base {x: 1, y: 2}\nb: {y: 3, <<: *base}\n").unwrap();
        assert_eq!(value["b"], json!({"x": 1, "y": 3}));
    }

    #[test]
    fn doubtful_documents_are_refused_with_their_line() {
        for (text, line, problem) in [
            ("a: 1\nb: 2\na: 3\n", 3, "given twice"),
            ("a: 1\nb: !vault x\n", 2, "!vault"),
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
