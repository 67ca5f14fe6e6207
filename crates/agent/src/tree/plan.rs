//! Decides which files and directories a source stands for, and their modes.

use std::collections::BTreeMap;

use super::userdata::{Entry, Tree};
use crate::source::Source;

const PUBLIC_FILE: u32 = 0o644;
const PRIVATE_FILE: u32 = 0o600;
const DIRECTORY: u32 = 0o755;
/// Names with slashes imply directories, so a few entries can stand for many nodes.
const MAX_NODES: usize = 20_000;

#[derive(Debug, PartialEq, Eq)]
pub enum Node {
    File {
        content: Vec<u8>,
        mode: u32,
    },
    /// Without `is_explicit`, a directory that someone else made keeps its own mode.
    Directory {
        mode: u32,
        is_explicit: bool,
    },
}

#[derive(Debug, Default)]
pub struct Plan {
    /// By path. A directory sorts before what it holds, and every node's parents are present.
    pub nodes: BTreeMap<String, Node>,
    pub problems: Vec<String>,
    pub notes: Vec<String>,
    unread: Vec<String>,
}

impl Plan {
    /// As in LinuxKit, `umask` applies to every mode, and entries override the provider's files.
    pub fn new(source: &Source, umask: u32) -> Self {
        let mut plan = Self {
            problems: source.problems.clone(),
            notes: source.notes.clone(),
            ..Self::default()
        };
        for (name, content) in &source.files {
            plan.put_file(name, content, PUBLIC_FILE);
        }
        if let Some(metadata) = &source.private_metadata {
            plan.put_file("metadata", metadata, PRIVATE_FILE);
        }
        if let Some(keys) = &source.authorized_keys {
            plan.nodes
                .insert("ssh".into(), Node::Directory { mode: DIRECTORY, is_explicit: false });
            plan.put_file("ssh/authorized_keys", keys, PRIVATE_FILE);
        }
        plan.put_file("provider", source.provider.as_bytes(), PUBLIC_FILE);
        if let Some(userdata) = &source.userdata {
            plan.add_userdata(userdata);
        }
        for node in plan.nodes.values_mut() {
            let (Node::File { mode, .. } | Node::Directory { mode, .. }) = node;
            *mode &= !umask;
        }
        plan
    }

    /// Whether the source still has an entry for `path` that could not be read. A slip in one
    /// entry must not delete the file that it gave last time.
    pub fn is_unread(&self, path: &str) -> bool {
        let holds = |outer: &str, inner: &str| ancestors(inner).any(|ancestor| ancestor == outer);
        self.unread.iter().any(|unread| {
            unread.is_empty() || unread == path || holds(unread, path) || holds(path, unread)
        })
    }

    fn add_userdata(&mut self, userdata: &[u8]) {
        let tree = Tree::parse(userdata);
        self.problems.extend(tree.problems);
        self.unread = tree.unread;
        if let Some(error) = tree.syntax_error {
            self.notes.push(format!("userdata is not valid JSON ({error}); saving it as it is"));
        }

        let mut is_private = tree.may_hide_secrets;
        let mut files = Vec::new();
        for entry in tree.entries {
            let (path, is_file) = (entry.path.clone(), entry.content.is_some());
            let asks_for_privacy = entry.perm.is_some_and(|perm| perm & 0o004 == 0);
            match self.add_entry(entry) {
                Ok(()) => files.extend(is_file.then_some(path)),
                Err(problem) => {
                    self.problems.push(format!("userdata entry `{path}`: {problem}"));
                    is_private |= asks_for_privacy;
                }
            }
        }
        is_private |= files.iter().any(|path| self.is_private(path));
        if !self.nodes.contains_key("userdata") {
            self.put_file(
                "userdata",
                userdata,
                if is_private { PRIVATE_FILE } else { PUBLIC_FILE },
            );
        }
    }

    fn add_entry(&mut self, Entry { path, perm, content }: Entry) -> Result<(), String> {
        let is_file = |path: &&str| matches!(self.nodes.get(*path), Some(Node::File { .. }));
        if let Some(file) = ancestors(&path).find(is_file) {
            return Err(format!("`{file}` is a file"));
        }
        if self.nodes.len() >= MAX_NODES {
            return Err(format!("over the limit of {MAX_NODES} files and directories"));
        }
        let parent_mode = perm.filter(|_| content.is_none()).unwrap_or(DIRECTORY);
        // An entry without `perm` keeps the mode of the file that it replaces.
        let node = match (content, self.nodes.get(&path)) {
            (Some(_), Some(Node::Directory { .. })) => return Err("it is a directory".into()),
            (None, Some(Node::File { .. })) => return Err("it is a file".into()),
            (Some(content), Some(Node::File { mode, .. })) => {
                Node::File { content: content.into(), mode: perm.unwrap_or(*mode) }
            }
            (Some(content), None) => {
                Node::File { content: content.into(), mode: perm.unwrap_or(PUBLIC_FILE) }
            }
            (None, Some(_)) if perm.is_none() => return Ok(()),
            (None, _) => Node::Directory { mode: parent_mode, is_explicit: perm.is_some() },
        };
        for ancestor in ancestors(&path) {
            let implied = Node::Directory { mode: parent_mode, is_explicit: false };
            self.nodes.entry(ancestor.to_owned()).or_insert(implied);
        }
        self.nodes.insert(path, node);
        Ok(())
    }

    /// Whether other users cannot read the file, by its own mode or a directory's.
    fn is_private(&self, file: &str) -> bool {
        ancestors(file).chain([file]).any(|path| match self.nodes.get(path) {
            Some(Node::File { mode, .. }) => mode & 0o004 == 0,
            Some(Node::Directory { mode, .. }) => mode & 0o001 == 0,
            None => false,
        })
    }

    fn put_file(&mut self, path: &str, content: &[u8], mode: u32) {
        self.nodes.insert(path.to_owned(), Node::File { content: content.to_vec(), mode });
    }
}

/// `a` and `a/b` for `a/b/c`.
fn ancestors(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(end, _)| &path[..end])
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn plan(userdata: impl ToString) -> Plan {
        let mut source = Source::new("test");
        source.set_keys(["key"]);
        source.userdata = Some(userdata.to_string().into());
        Plan::new(&source, 0o022)
    }

    fn mode(plan: &Plan, path: &str) -> u32 {
        let (Node::File { mode, .. } | Node::Directory { mode, .. }) = plan.nodes[path];
        mode
    }

    fn within(perm: &str, entry: Value) -> Value {
        json!({"d": {"perm": perm, "entries": {"f": entry}}})
    }

    #[test]
    fn raw_userdata_is_private_when_any_of_its_files_is() {
        for (userdata, expected) in [
            (within("0755", json!({"content": ""})), 0o644),
            (within("0711", json!({"content": ""})), 0o644),
            (within("0700", json!({"entries": {}})), 0o644),
            (within("0755", json!({"content": "", "perm": "0640"})), 0o600),
            (within("0700", json!({"content": ""})), 0o600),
            (within("0755", json!({"content": "", "perm": 600})), 0o600),
            (json!({"ssh/authorized_keys": {"content": ""}}), 0o600),
        ] {
            assert_eq!(mode(&plan(&userdata), "userdata"), expected, "{userdata}");
        }
        assert_eq!(mode(&plan(r#"{"f": {"content": "", "perm": "0600"},}"#), "userdata"), 0o600);
        let commented = plan("// keys\n{\"f\": {\"content\": \"\", \"perm\": \"0600\"}}");
        assert_eq!((mode(&commented, "userdata"), commented.notes.len()), (0o600, 1));
        assert_eq!(mode(&plan("#cloud-config"), "userdata"), 0o644);
    }

    #[test]
    fn entries_override_the_providers_files_and_obey_the_umask() {
        let plan = plan(json!({
            "provider": {"content": "mine", "perm": "0666"},
            "ssh": {"entries": {"authorized_keys": {"content": "other"}}},
            "a/b": {"entries": {}, "perm": "0750"},
        }));
        assert_eq!(plan.nodes["provider"], Node::File { content: b"mine".into(), mode: 0o644 });
        let keys = Node::File { content: b"other".into(), mode: 0o600 };
        assert_eq!(plan.nodes["ssh/authorized_keys"], keys);
        assert_eq!([mode(&plan, "a"), mode(&plan, "a/b")], [0o750; 2]);
    }

    #[test]
    fn a_path_cannot_be_both_file_and_directory() {
        let plan =
            plan(json!({"a": {"content": ""}, "a/b": {"content": ""}, "ssh": {"content": ""}}));
        let expected =
            ["userdata entry `a/b`: `a` is a file", "userdata entry `ssh`: it is a directory"];
        assert_eq!(plan.problems, expected);
    }
}
