//! Makes the root match a plan, touching only what differs.
//!
//! Directories stay in place, since containers bind-mount them.

use std::io::{self, ErrorKind};

use super::{Directory, Plan, RESERVED, ledger::Ledger, plan::Node};

#[derive(Debug, Default)]
pub struct Written {
    pub changed: bool,
    pub problems: Vec<String>,
}

/// A failure on one path is noted, and the other paths are still written.
pub fn write(root: &Directory, plan: &Plan) -> Written {
    let mut writer = Writer { root, ledger: Ledger::default(), written: Written::default() };
    writer.attempt("read", RESERVED, |writer| {
        writer.ledger = Ledger::load(root)?;
        Ok(false)
    });
    writer.remove_stale(plan);

    // Listed first, so that a run that dies half way leaves no file that the next one cannot drop.
    let mut intended = writer.ledger.clone();
    let files = plan.nodes.iter().filter(|(_, node)| matches!(node, Node::File { .. }));
    intended.files.extend(files.map(|(path, _)| path.clone()));
    writer.attempt("write", RESERVED, |_| intended.save(root).map(|()| false));

    let mut read_only = Vec::new();
    for (path, node) in &plan.nodes {
        writer.attempt("write", path, |writer| match *node {
            Node::File { ref content, mode } => writer.put_file(path, content, mode),
            Node::Directory { mode, is_explicit } => {
                writer.put_directory(path, mode, is_explicit, &mut read_only)
            }
        });
    }
    for (path, mode) in read_only.into_iter().rev() {
        writer.attempt("set the mode of", path, |_| {
            let (parent, name) = root.parent_of(path)?;
            parent.open(name)?.set_mode(mode).map(|()| false)
        });
    }
    writer.attempt("write", RESERVED, |writer| writer.ledger.save(root).map(|()| false));
    writer.written
}

struct Writer<'a> {
    root: &'a Directory,
    ledger: Ledger,
    written: Written,
}

impl Writer<'_> {
    /// `step` returns whether it changed anything.
    fn attempt(
        &mut self,
        verb: &str,
        path: &str,
        step: impl FnOnce(&mut Self) -> io::Result<bool>,
    ) {
        match step(self) {
            Ok(changed) => self.written.changed |= changed,
            Err(error) => self.written.problems.push(format!("cannot {verb} `{path}`: {error}")),
        }
    }

    fn remove_stale(&mut self, plan: &Plan) {
        let before = self.ledger.clone();
        let files = before.files.iter().map(|path| (path, true));
        let directories = before.directories.iter().rev().map(|path| (path, false));
        for (path, is_file) in files.chain(directories) {
            let is_wanted = match plan.nodes.get(path) {
                Some(node) => is_file == matches!(node, Node::File { .. }),
                None => plan.is_unread(path),
            };
            if !is_wanted {
                self.attempt("remove", path, |writer| writer.remove(path, is_file));
            }
        }
    }

    fn remove(&mut self, path: &str, is_file: bool) -> io::Result<bool> {
        let removed = self.root.parent_of(path).and_then(|(parent, name)| match is_file {
            true => parent.remove_file(name),
            false => parent.remove_directory(name),
        });
        match removed.as_ref().map_err(io::Error::kind) {
            // Someone else keeps files there, or has mounted something on it.
            Err(ErrorKind::DirectoryNotEmpty | ErrorKind::ResourceBusy) if !is_file => Ok(false),
            // Gone by our hand, or by another's.
            Ok(())
            | Err(ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::IsADirectory) => {
                let Ledger { files, directories } = &mut self.ledger;
                if is_file { files } else { directories }.remove(path);
                Ok(removed.is_ok())
            }
            Err(_) => removed.map(|()| false),
        }
    }

    fn put_file(&mut self, path: &str, content: &[u8], mode: u32) -> io::Result<bool> {
        let (parent, name) = self.root.parent_of(path)?;
        let changed = parent.put(name, content, mode)?;
        self.ledger.files.insert(path.to_owned());
        Ok(changed)
    }

    /// Others' access is final before any file arrives. The owner keeps the right to write until
    /// the end; directories that must then lose it are added to `read_only`.
    fn put_directory<'p>(
        &mut self,
        path: &'p str,
        mode: u32,
        is_explicit: bool,
        read_only: &mut Vec<(&'p str, u32)>,
    ) -> io::Result<bool> {
        let (parent, name) = self.root.parent_of(path)?;
        let is_new = parent.make(name)?;
        if is_new {
            self.ledger.directories.insert(path.to_owned());
        }
        let directory = parent.open(name)?;
        if !is_explicit && !self.ledger.directories.contains(path) {
            return Ok(false);
        }
        let (before, writable) = (directory.mode()?, mode | 0o700);
        if before != writable {
            directory.set_mode(writable)?;
        }
        read_only.extend((mode != writable).then_some((path, mode)));
        Ok(is_new || before != mode)
    }
}

#[cfg(test)]
mod tests {
    use std::{
        collections::BTreeMap,
        fs,
        os::unix::fs::{MetadataExt, symlink},
        path::Path,
        sync::atomic::{AtomicBool, Ordering},
        thread,
    };

    use proptest::prelude::*;
    use serde_json::{Value, json};
    use tempfile::tempdir;

    use super::*;
    use crate::source::Source;

    fn apply(root: &Path, userdata: &Value) -> Written {
        let source = Source { userdata: Some(userdata.to_string().into()), ..Source::new("test") };
        write(&Directory::create_root(root).unwrap(), &Plan::new(&source, 0o022))
    }

    /// Every path with its mode and, unless it is a directory, its content.
    fn listing(root: &Path) -> BTreeMap<String, (u32, Option<Vec<u8>>)> {
        let mut found = BTreeMap::new();
        for entry in fs::read_dir(root).unwrap().map(Result::unwrap) {
            let (name, metadata) =
                (entry.file_name().into_string().unwrap(), entry.metadata().unwrap());
            if metadata.is_dir() {
                let below = listing(&entry.path()).into_iter();
                found.extend(below.map(|(path, node)| (format!("{name}/{path}"), node)));
            }
            found.insert(name, (metadata.mode() & 0o7777, fs::read(entry.path()).ok()));
        }
        found
    }

    fn paths(root: &Path) -> Vec<String> {
        let is_usual = |path: &String| matches!(path.as_str(), RESERVED | "provider" | "userdata");
        listing(root).into_keys().filter(|path| !is_usual(path)).collect()
    }

    #[test]
    fn a_second_run_drops_only_what_the_first_wrote() {
        let root = tempdir().unwrap();
        let root = root.path();
        fs::create_dir(root.join("theirs")).unwrap();
        let file = json!({"content": "x"});
        apply(root, &json!({"gone/f": file, "shared/f": file, "theirs/f": file, "same": file}));
        fs::write(root.join("shared/foreign"), "").unwrap();
        let inode = fs::metadata(root.join("same")).unwrap().ino();

        let written = apply(root, &json!({"same": file}));
        assert!(written.changed && written.problems.is_empty(), "{written:?}");
        assert_eq!(paths(root), ["same", "shared", "shared/foreign", "theirs"]);
        assert_eq!(fs::metadata(root.join("same")).unwrap().ino(), inode);
    }

    #[test]
    fn a_slip_in_an_entry_keeps_its_last_good_files() {
        let root = tempdir().unwrap();
        let file = json!({"content": "x"});
        apply(root.path(), &json!({"a": {"entries": {"f": file}}, "b": file, "c": file}));
        apply(root.path(), &json!({"a": {"entrys": {"f": file}}, "b": file}));
        assert_eq!(paths(root.path()), ["a", "a/f", "b"]);
        apply(root.path(), &json!({"b": file}));
        assert_eq!(paths(root.path()), ["b"]);
    }

    #[test]
    fn symlinks_lead_nowhere() {
        let (root, outside) = (tempdir().unwrap(), tempdir().unwrap());
        let (root, outside) = (root.path(), outside.path());
        let file = json!({"content": "ours"});
        apply(root, &json!({"swapped/f": file}));
        fs::remove_dir_all(root.join("swapped")).unwrap();
        fs::write(outside.join("f"), "theirs").unwrap();
        for (link, target) in
            [("swapped", ""), ("d", ""), ("f", "f"), (".firstlight-agent.new", "f")]
        {
            symlink(outside.join(target), root.join(link)).unwrap();
        }
        let before = listing(outside);

        let written = apply(root, &json!({"d/f": file, "f": file}));
        assert_eq!(listing(outside), before);
        assert_eq!(fs::read(root.join("f")).unwrap(), b"ours");
        assert_eq!(
            written.problems[0],
            "cannot write `d`: `d` is a file or a symlink, not a directory"
        );
    }

    #[test]
    fn a_reader_sees_only_whole_files_with_their_final_mode() {
        let root = tempdir().unwrap();
        let version =
            |letter: &str| json!({"f": {"content": letter.repeat(100_000), "perm": "0640"}});
        apply(root.path(), &version("a"));
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            scope.spawn(|| {
                let directory = Directory::create_root(root.path()).unwrap();
                while !is_done.load(Ordering::Relaxed) {
                    let (content, mode) = directory.read("f", usize::MAX).unwrap().unwrap();
                    assert_eq!(
                        (content.len(), content[0], mode),
                        (100_000, content[99_999], 0o640)
                    );
                }
            });
            ["b", "a"]
                .iter()
                .cycle()
                .take(20)
                .for_each(|letter| _ = apply(root.path(), &version(letter)));
            is_done.store(true, Ordering::Relaxed);
        });
    }

    fn trees() -> impl Strategy<Value = Value> {
        let file =
            ("[xy]", "0(644|600)").prop_map(|(text, perm)| json!({"content": text, "perm": perm}));
        let members = |entry| proptest::collection::btree_map("[ab](/[ab])?", entry, 0..4);
        let entry = file.prop_recursive(3, 12, 3, move |inner| {
            (members(inner), "(0755|0700|)")
                .prop_map(|(entries, perm)| json!({"entries": entries, "perm": perm}))
        });
        members(entry.boxed()).prop_map(|top| json!(top))
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn the_result_does_not_depend_on_earlier_runs(first in trees(), second in trees()) {
            let (used, fresh) = (tempdir().unwrap(), tempdir().unwrap());
            apply(used.path(), &first);
            prop_assert_eq!(apply(used.path(), &second).problems, Vec::<String>::new());
            apply(fresh.path(), &second);
            prop_assert_eq!(listing(used.path()), listing(fresh.path()));
            prop_assert!(!apply(used.path(), &second).changed);
        }
    }
}
