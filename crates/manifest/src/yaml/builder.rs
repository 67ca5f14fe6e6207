//! Builds values from events: collections, anchors and merge keys, in bounded memory.

use std::collections::HashMap;

use firstlight_model::{Limits, json::scalar_text};
use granit_parser::{Event, ScalarStyle, Tag};
use serde_json::{Map, Value};

use super::{YamlError, events::Events, scalar};

/// Paths such as `addresses[1]`, each with its line.
pub(crate) type Lines = Vec<(String, usize)>;

/// Follows the path of a `|` block, to give the line of its first line of text.
pub(crate) const TEXT_SUFFIX: &str = "|";
/// A record's fields and their items are located; what lies deeper in a document is not.
const LOCATED_LEVELS: usize = 2;
/// Each located item repeats its parent's key, and no field has a longer one.
const MAX_LOCATED_KEY: usize = 64;
/// A few lines of aliases can expand to terabytes. These bound the bytes that they may copy.
const MAX_COPIED_PER_VALUE: usize = 256 << 20;
const MAX_COPIED_PER_FILE: usize = 16 << 30;
/// Beyond one value's allowance. A fleet's 60 bytes for each machine may share 60 KiB of userdata.
const MAX_COPIED_PER_BYTE_OF_TEXT: usize = 1024;
const NODE_WEIGHT: usize = 128;

#[derive(Clone)]
struct Node {
    value: Value,
    /// About the bytes that a copy takes.
    weight: usize,
    height: usize,
}

struct Key {
    text: String,
    is_merge: bool,
}

pub(crate) struct Builder<'a> {
    pub events: Events<'a>,
    is_json: bool,
    /// The text is for another program, whose tags are not ours to judge.
    is_foreign: bool,
    anchors: HashMap<usize, Node>,
    lines: Lines,
    copied_in_value: usize,
    /// How many more bytes the file's anchors and aliases may copy.
    copy_budget: usize,
}

impl<'a> Builder<'a> {
    pub fn new(text: &'a str) -> Self {
        let for_size = text.len().saturating_mul(MAX_COPIED_PER_BYTE_OF_TEXT);
        Self {
            events: Events::new(text),
            is_json: text.trim_start().starts_with('{'),
            is_foreign: false,
            anchors: HashMap::new(),
            lines: Lines::new(),
            copied_in_value: 0,
            copy_budget: for_size.saturating_add(MAX_COPIED_PER_VALUE).min(MAX_COPIED_PER_FILE),
        }
    }

    /// For YAML that a guest will read. A manifest may hold many, so each gets a small budget.
    pub fn foreign(text: &'a str) -> Self {
        let copy_budget = text.len().saturating_mul(MAX_COPIED_PER_BYTE_OF_TEXT);
        Self { is_foreign: true, is_json: false, copy_budget, ..Self::new(text) }
    }

    /// The text's one document, or its first error. An empty text is null.
    pub fn only_document(mut self) -> Result<Value, YamlError> {
        let mut read = || {
            let Some(first) = self.events.next_document()? else { return Ok(Value::Null) };
            let (value, _) = self.value(first)?;
            match self.events.next_document()? {
                None => Ok(value),
                Some(_) => Err(self.events.fatal("expected one document, found another")),
            }
        };
        let result = read();
        self.events.errors.into_iter().next().map_or(result, Err)
    }

    /// The next key of the mapping being read, or `None` at its end.
    pub fn next_key(&mut self) -> Result<Option<String>, YamlError> {
        Ok(self.key()?.map(|key| key.text))
    }

    /// Reads the whole value that starts with `first`.
    pub fn value(&mut self, first: Event<'a>) -> Result<(Value, Lines), YamlError> {
        self.copied_in_value = 0;
        let node = self.node(first, Some(String::new()), 0)?;
        Ok((node.value, std::mem::take(&mut self.lines)))
    }

    fn key(&mut self) -> Result<Option<Key>, YamlError> {
        let text = match self.events.next()? {
            Event::MappingEnd { .. } => return Ok(None),
            Event::Scalar { value, style, anchor_id, .. } => {
                let is_plain = matches!(style, ScalarStyle::Plain { .. });
                if is_plain {
                    self.events.check_plain(&value)?;
                }
                if anchor_id != 0 {
                    let node = self.scalar(&value, is_plain, None);
                    self.anchor(anchor_id, &node)?;
                }
                return Ok(Some(Key { is_merge: is_plain && value == "<<", text: value.into() }));
            }
            Event::Alias { anchor_id, .. } => scalar_text(&self.alias(anchor_id, 0)?.value),
            _ => None,
        };
        let problem = "a key must be text; put a value that starts with { in quotes";
        let text = text.ok_or_else(|| self.events.fatal(problem))?;
        Ok(Some(Key { text, is_merge: false }))
    }

    fn node(
        &mut self,
        first: Event<'a>,
        path: Option<String>,
        level: usize,
    ) -> Result<Node, YamlError> {
        self.check_depth(level)?;
        if let (Event::Scalar { value, style: ScalarStyle::Literal { .. }, .. }, Some(path)) =
            (&first, &path)
            && path.ends_with("template")
        {
            // The parser starts a block at its first line that is not blank.
            let blank_lines = value.bytes().take_while(|byte| *byte == b'\n').count();
            let line = self.events.line().saturating_sub(blank_lines);
            self.lines.push((format!("{path}{TEXT_SUFFIX}"), line));
        }
        // A profile's files are records in their own right.
        let path =
            path.filter(|path| level < LOCATED_LEVELS + usize::from(path.starts_with("files.")));
        let (node, anchor) = match first {
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, level),
            Event::Scalar { value, style, anchor_id, tag, .. } => {
                let is_plain = matches!(style, ScalarStyle::Plain { .. });
                if is_plain {
                    self.events.check_plain(&value)?;
                }
                (self.scalar(&value, is_plain, tag.as_deref()), anchor_id)
            }
            Event::SequenceStart { anchor_id, tag, .. } => {
                self.check_collection_tag(tag.as_deref());
                (self.sequence(path.as_deref(), level)?, anchor_id)
            }
            Event::MappingStart { anchor_id, tag, .. } => {
                self.check_collection_tag(tag.as_deref());
                (self.mapping(path.as_deref(), level)?, anchor_id)
            }
            _ => return Err(self.events.fatal("expected a value")),
        };
        if anchor != 0 {
            self.anchor(anchor, &node)?;
        }
        Ok(node)
    }

    fn scalar(&mut self, text: &str, is_plain: bool, tag: Option<&Tag>) -> Node {
        let by_tag = tag.map_or(Ok(None), |tag| scalar::tagged(text, tag));
        let value = match by_tag {
            Ok(Some(value)) => Ok(value),
            Ok(None) if is_plain => scalar::plain(text, self.is_json),
            Err(problem) if !self.is_foreign => Err(problem),
            _ => Ok(text.into()),
        };
        let value = value.unwrap_or_else(|problem| {
            self.events.refuse(problem);
            text.into()
        });
        Node { value, weight: NODE_WEIGHT + text.len(), height: 0 }
    }

    fn check_collection_tag(&mut self, tag: Option<&Tag>) {
        if let Some(Err(problem)) = tag.map(scalar::check_collection_tag)
            && !self.is_foreign
        {
            self.events.refuse(problem);
        }
    }

    fn anchor(&mut self, anchor: usize, node: &Node) -> Result<(), YamlError> {
        self.spend(node.weight)?;
        self.anchors.insert(anchor, node.clone());
        Ok(())
    }

    fn alias(&mut self, anchor: usize, level: usize) -> Result<Node, YamlError> {
        let Some(&Node { weight, height, .. }) = self.anchors.get(&anchor) else {
            return Err(self.events.fatal("an alias stands inside its own anchor"));
        };
        self.check_depth(level + height)?;
        self.copied_in_value += weight;
        self.spend(weight)?;
        Ok(self.anchors[&anchor].clone())
    }

    fn spend(&mut self, weight: usize) -> Result<(), YamlError> {
        if weight > self.copy_budget || self.copied_in_value > MAX_COPIED_PER_VALUE {
            return Err(self.events.fatal("aliases expand to too much data"));
        }
        self.copy_budget -= weight;
        Ok(())
    }

    fn sequence(&mut self, path: Option<&str>, level: usize) -> Result<Node, YamlError> {
        let mut items = Vec::new();
        let (mut weight, mut height) = (NODE_WEIGHT, 1);
        loop {
            let first = self.events.next()?;
            if matches!(first, Event::SequenceEnd { .. }) {
                return Ok(Node { value: items.into(), weight, height });
            }
            let path = self.locate(path.map(|path| format!("{path}[{}]", items.len())));
            let item = self.node(first, path, level + 1)?;
            weight += item.weight;
            height = height.max(item.height + 1);
            items.push(item.value);
        }
    }

    fn mapping(&mut self, path: Option<&str>, level: usize) -> Result<Node, YamlError> {
        let mut members = Map::new();
        let mut merged = Vec::new();
        let (mut weight, mut height) = (NODE_WEIGHT, 1);
        while let Some(Key { text: key, is_merge }) = self.key()? {
            let line = self.events.line();
            if members.contains_key(&key) {
                let is_record = level == 0 && key == "name";
                let hint = if is_record { "; is a `-` missing before it?" } else { "" };
                self.events.refuse(format!("the key `{key}` is given twice{hint}"));
            }
            let path = path.filter(|_| key.len() <= MAX_LOCATED_KEY).map(|path| match path {
                "" => key.clone(),
                parent => format!("{parent}.{key}"),
            });
            let path = self.locate(path);
            let first = self.events.next()?;
            let member = self.node(first, path, level + 1)?;
            weight += key.len() + member.weight;
            height = height.max(member.height + 1);
            match member.value {
                value if !is_merge => _ = members.entry(key).or_insert(value),
                Value::Array(several) => merged.extend(several.into_iter().map(|it| (line, it))),
                one => merged.push((line, one)),
            }
        }
        for (line, defaults) in merged {
            let Value::Object(defaults) = defaults else {
                let problem = "`<<` takes a mapping or a list of mappings";
                self.events.errors.push(YamlError::new(line, problem));
                continue;
            };
            for (key, value) in defaults {
                members.entry(key).or_insert(value);
            }
        }
        Ok(Node { value: members.into(), weight, height })
    }

    fn locate(&mut self, path: Option<String>) -> Option<String> {
        self.lines.extend(path.clone().map(|path| (path, self.events.line())));
        path
    }

    fn check_depth(&self, depth: usize) -> Result<(), YamlError> {
        // One level more, for the instance around a document.
        if depth > Limits::WIDEST.json_depth + 1 {
            return Err(self.events.fatal(Limits::WIDEST.too_deep("")));
        }
        Ok(())
    }
}
