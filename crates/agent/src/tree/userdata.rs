//! Reads userdata that is a JSON tree of `content`, `entries` and `perm`.
//!
//! Each level is parsed apart from what it holds, so that one bad entry spares its siblings.

use std::collections::BTreeMap;

use firstlight_model::text;
use serde_json::value::RawValue;

use super::RESERVED;

const MAX_DEPTH: usize = 64;
const MAX_ENTRIES: usize = 10_000;
const MAX_PATH_BYTES: usize = 1024;

type Members<'a> = BTreeMap<String, &'a RawValue>;

#[derive(Debug, PartialEq, Eq)]
pub struct Entry {
    /// Relative to the root, with no empty, `.` or `..` component.
    pub path: String,
    pub perm: Option<u32>,
    /// `None` for a directory.
    pub content: Option<String>,
}

#[derive(Debug, Default)]
pub struct Tree {
    /// Each directory comes before what it holds.
    pub entries: Vec<Entry>,
    /// Where the entries that could not be read belong. An empty path is the whole tree.
    pub unread: Vec<String>,
    pub problems: Vec<String>,
    /// Some part that could not be read has a `perm`, so it may have been meant to be private.
    pub may_hide_secrets: bool,
    /// Why userdata that begins like JSON is not JSON. That is no error: it may be anything.
    pub syntax_error: Option<String>,
}

impl Tree {
    /// Userdata of any other kind gives a tree with no entries.
    pub fn parse(userdata: &[u8]) -> Self {
        let mut tree = Self::default();
        let decoded = text::decode(userdata);
        let text =
            decoded.as_ref().map_or_else(|_| String::from_utf8_lossy(userdata), Clone::clone);
        match (serde_json::from_str::<Members>(&text), &decoded) {
            (Err(error), _) if looks_like_json(&text) => {
                tree.syntax_error = Some(error.to_string());
                tree.may_hide_secrets = mentions_perm(&text);
            }
            (Ok(top), Ok(_)) if is_tree(&top) => _ = tree.read_entries("", top, 1),
            (Ok(top), Err(error)) if is_tree(&top) => {
                tree.refuse_all(format!("userdata, line {}: {error}", error.line));
            }
            _ => {}
        }
        tree.may_hide_secrets |= tree.unread.iter().any(String::is_empty) && mentions_perm(&text);
        tree
    }

    /// `None` means that the tree is too large, and that all of it has been refused.
    fn read_entries(&mut self, parent: &str, members: Members, level: usize) -> Option<()> {
        for (name, value) in members {
            if self.entries.len() + self.problems.len() >= MAX_ENTRIES {
                self.refuse_all(format!("userdata has over {MAX_ENTRIES} entries"));
                return None;
            }
            let path = join(parent, &name);
            let entry = path.clone().and_then(|path| read_entry(path, parent, value, level));
            match entry {
                Ok((entry, children)) => {
                    let path = entry.path.clone();
                    // A directory named "" or "." only groups its entries.
                    self.entries.extend((path != parent).then_some(entry));
                    self.read_entries(&path, children, level + 1)?;
                }
                Err(problem) => {
                    let slash = if parent.is_empty() { "" } else { "/" };
                    self.problems
                        .push(format!("userdata entry `{parent}{slash}{name:.256}`: {problem}"));
                    self.unread.extend(path.ok().filter(|path| path != parent));
                    self.may_hide_secrets |= mentions_perm(value.get());
                }
            }
        }
        Some(())
    }

    fn refuse_all(&mut self, problem: String) {
        *self = Self { unread: vec![String::new()], problems: vec![problem], ..Self::default() };
    }
}

/// Also with a comment above it, or pasted with its Markdown fence.
fn looks_like_json(text: &str) -> bool {
    ["{", "//", "/*", "```"].iter().any(|start| text.trim_start().starts_with(start))
}

fn is_tree(top: &Members) -> bool {
    let mut objects = top.values().filter_map(|value| serde_json::from_str(value.get()).ok());
    objects.any(|fields| field(&fields, "content").or(field(&fields, "entries")).is_some())
}

/// As in Go, a field's name ignores case, and null is the same as absent.
fn field<'a>(fields: &Members<'a>, name: &str) -> Option<&'a RawValue> {
    let mut values = fields.iter().rev().filter(|(key, _)| key.eq_ignore_ascii_case(name));
    values.find(|(_, value)| value.get() != "null").map(|(_, value)| *value)
}

/// Messages never quote a value, since it may be a secret.
fn read_entry<'a>(
    path: String,
    parent: &str,
    value: &'a RawValue,
    level: usize,
) -> Result<(Entry, Members<'a>), String> {
    if level.max(path.split('/').count()) > MAX_DEPTH {
        return Err(format!("nested over the limit of {MAX_DEPTH} levels"));
    }
    let fields = serde_json::from_str(value.get())
        .map_err(|_| "must be an object with `content` or `entries`")?;
    let perm = field(&fields, "perm").map(read_perm).transpose()?.flatten();
    match (field(&fields, "content"), field(&fields, "entries")) {
        (Some(_), Some(_)) => Err("has both `content` and `entries`; keep one".into()),
        (None, None) => Err("has neither `content` nor `entries`".into()),
        (Some(_), None) if path == parent => Err("a file needs a name".into()),
        (Some(content), None) => match serde_json::from_str(content.get()) {
            Ok(content) => Ok((Entry { path, perm, content: Some(content) }, Members::new())),
            Err(_) => Err("`content` must be a string of Unicode text".into()),
        },
        (None, Some(entries)) => match serde_json::from_str(entries.get()) {
            Ok(children) => Ok((Entry { path, perm, content: None }, children)),
            Err(_) => Err("`entries` must be an object that maps names to entries".into()),
        },
    }
}

/// Set-id and sticky bits are dropped, as LinuxKit drops them.
fn read_perm(value: &RawValue) -> Result<Option<u32>, &'static str> {
    const EXPECTED: &str = "`perm` must be an octal number in quotes, such as \"0600\"";
    let text: String = serde_json::from_str(value.get()).map_err(|_| EXPECTED)?;
    match text.trim() {
        "" => Ok(None),
        digits => u32::from_str_radix(digits, 8).map(|mode| Some(mode & 0o777)).or(Err(EXPECTED)),
    }
}

/// A name may hold slashes, and one that starts with a slash still stays below its parent.
fn join(parent: &str, name: &str) -> Result<String, String> {
    if parent.len() + name.len() > MAX_PATH_BYTES {
        return Err(format!("its path is over the limit of {MAX_PATH_BYTES} bytes"));
    }
    let parts = parent.split('/').chain(name.split('/')).filter(|part| !matches!(*part, "" | "."));
    let parts: Vec<_> = parts.collect();
    if parts.iter().any(|part| *part == ".." || part.contains('\0')) {
        return Err("a name cannot be `..` or hold a NUL".into());
    }
    if parts.iter().any(|part| part.starts_with(RESERVED)) {
        return Err(format!("names that start with `{RESERVED}` are the agent's own"));
    }
    Ok(parts.join("/"))
}

fn mentions_perm(text: &str) -> bool {
    text.as_bytes().windows(6).any(|window| window.eq_ignore_ascii_case(b"\"perm\""))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn paths(tree: &Tree) -> Vec<&str> {
        tree.entries.iter().map(|entry| entry.path.as_str()).collect()
    }

    #[test]
    fn other_userdata_is_no_tree_and_no_error() {
        let ignition = br#"{"ignition":{"version":"3.4.0"},"storage":{"files":[{"content":"x"}]}}"#;
        let others: [&[u8]; 7] = [
            b"",
            b"#!/bin/sh",
            b"\x1f\x8b\xff\0",
            b"[1]",
            b"{",
            br#"{"a":{"content":null}}"#,
            ignition,
        ];
        for userdata in others {
            let tree = Tree::parse(userdata);
            assert!(tree.entries.is_empty() && tree.problems.is_empty(), "{tree:?}");
        }
    }

    #[test]
    fn a_bad_entry_is_named_and_spares_its_siblings() {
        for (bad, problem) in [
            (json!({"content": "", "entries": {}}), "has both"),
            (json!({"perm": "0600"}), "has neither"),
            (json!({"content": "", "perm": 600}), "`perm` must be"),
            (json!({"content": "", "perm": "rw-"}), "`perm` must be"),
            (json!({"content": ["hush"]}), "`content` must be"),
            (json!({"entries": ["hush"]}), "`entries` must be"),
            (json!("hush"), "must be an object"),
        ] {
            let userdata = json!({"a": {"entries": {"bad": bad, "good": {"content": ""}}}});
            let tree = Tree::parse(userdata.to_string().as_bytes());
            assert_eq!(paths(&tree), ["a", "a/good"]);
            assert_eq!(tree.unread, ["a/bad"]);
            let [message] = &tree.problems[..] else { panic!("{tree:?}") };
            assert!(
                message.starts_with(&format!("userdata entry `a/bad`: {problem}")),
                "{message}"
            );
            assert!(!message.contains("hush"));
        }
    }

    #[test]
    fn case_nulls_unknown_fields_and_encodings_make_no_difference() {
        let text =
            "\u{feff}{\"a\":\r\n{\"CONTENT\":\"é\",\"entries\":null,\"Perm\":\"4640\",\"x\":1}}";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for userdata in [text.as_bytes(), &utf16] {
            let expected =
                Entry { path: "a".into(), perm: Some(0o640), content: Some("é".into()) };
            assert_eq!(Tree::parse(userdata).entries, [expected]);
        }
    }

    #[test]
    fn a_tree_in_a_legacy_code_page_is_refused_with_its_line() {
        let tree = Tree::parse(b"{\"a\":\n{\"content\":\"caf\xe9\"}}");
        assert_eq!(tree.problems, ["userdata, line 2: not valid UTF-8 text; save it as UTF-8"]);
    }

    #[test]
    fn too_many_entries_refuse_the_whole_tree() {
        let entries = (0..=MAX_ENTRIES).map(|n| (n.to_string(), json!({"content": ""})));
        let tree = Tree::parse(json!(entries.collect::<BTreeMap<_, _>>()).to_string().as_bytes());
        assert!(tree.entries.is_empty());
        assert_eq!(tree.problems, ["userdata has over 10000 entries"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(24))]

        #[test]
        fn a_deep_tree_is_an_error(depth in 65..400usize, name in "(a|\\.|)") {
            let open = format!(r#"{{"{name}":{{"entries":"#).repeat(depth);
            let tree = Tree::parse(format!("{open}{{}}{}", "}}".repeat(depth)).as_bytes());
            prop_assert_eq!(tree.problems.len(), 1);
            prop_assert!(tree.problems[0].ends_with("nested over the limit of 64 levels"));
        }
    }

    proptest! {
        #[test]
        fn no_name_leads_out_of_the_root(outer in "[a./\0]{0,8}", inner in "[a./\0]{0,8}") {
            let userdata = json!({outer: {"entries": {inner: {"content": ""}}}});
            let tree = Tree::parse(userdata.to_string().as_bytes());
            prop_assert!(!tree.problems.is_empty() || tree.entries.iter().any(|e| e.content.is_some()));
            for part in paths(&tree).iter().flat_map(|path| path.split('/')) {
                prop_assert!(!matches!(part, "" | "." | "..") && !part.contains('\0'));
            }
        }
    }
}
