//! Simplestreams trees made without our own writer, and a directory to run `firstlight streams` in.

mod tools;
mod web;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Value, json};
use tempfile::TempDir;
pub use tools::{lxc, reference_tool};
pub use web::FileServer;

use crate::{firstlight, run};

pub const INDEX: &str = "streams/v1/index.json";
pub const PRODUCTS: &str = "streams/v1/test:download.json";

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    digest(&SHA256, bytes.as_ref()).as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A temporary working directory. Every name is relative to it.
pub struct Workshop(TempDir);

impl Default for Workshop {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Workshop {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    pub fn json(&self, name: &str) -> Value {
        serde_json::from_str(&self.read(name)).unwrap()
    }

    pub fn edit(&self, name: &str, change: impl FnOnce(&mut Value)) {
        let mut value = self.json(name);
        change(&mut value);
        self.write(name, value.to_string());
    }

    #[track_caller]
    pub fn replace(&self, name: &str, old: &str, new: &str) {
        let text = self.read(name);
        assert!(text.contains(old), "{name} does not hold {old:?}");
        self.write(name, text.replace(old, new));
    }

    /// The hash of every file below `name`, less hidden ones.
    pub fn snapshot(&self, name: &str) -> BTreeMap<String, String> {
        let root = self.path(name);
        let mut files = BTreeMap::new();
        let mut directories = vec![root.clone()];
        while let Some(directory) = directories.pop() {
            for path in
                fs::read_dir(directory).into_iter().flatten().map(|entry| entry.unwrap().path())
            {
                let name = path.strip_prefix(&root).unwrap().display().to_string();
                match (name.starts_with('.'), path.is_dir()) {
                    (true, _) => {}
                    (_, true) => directories.push(path),
                    _ => _ = files.insert(name, sha256(fs::read(path).unwrap())),
                }
            }
        }
        files
    }

    /// Writes a tree that lists `paths`, each as `RELEASE/VERSION/FTYPE`. A file's content is its
    /// path, unless the file is there already.
    pub fn tree(&self, root: &str, paths: &[&str]) {
        let mut products = json!({});
        for path in paths {
            let [release, version, ftype] = path.split('/').collect::<Vec<_>>()[..] else {
                panic!("{path}")
            };
            let file = format!("{root}/{path}");
            let content = fs::read(self.path(&file)).unwrap_or_else(|_| path.as_bytes().into());
            self.write(&file, &content);
            let product = &mut products[release];
            (product["release"], product["arch"]) = (release.into(), "amd64".into());
            product["versions"][version]["items"][ftype] = json!({"ftype": ftype, "path": path, "size": content.len(), "sha256": sha256(&content)});
        }
        let ids: Vec<_> = products.as_object().unwrap().keys().collect();
        let entry = json!({"format": "products:1.0", "datatype": "image-downloads", "path": PRODUCTS, "products": ids});
        let index = json!({"format": "index:1.0", "index": {"test:download": entry}});
        let products =
            json!({"format": "products:1.0", "content_id": "test:download", "products": products});
        self.write(&format!("{root}/{INDEX}"), format!("{index:#}\n"));
        self.write(&format!("{root}/{PRODUCTS}"), format!("{products:#}\n"));
    }

    /// `firstlight streams` with these words. Its public default is the directory `public`.
    pub fn command(&self, words: &str) -> Command {
        let mut command = firstlight();
        command.current_dir(self.0.path()).arg("streams").args(words.split_whitespace());
        command
            .env("FIRSTLIGHT_DEFAULT_SOURCE", self.path("public"))
            .env_remove("FIRSTLIGHT_NO_DEFAULT_SOURCE");
        command.env("FIRSTLIGHT_DATA_DIR", self.path("data"));
        command
    }

    /// The standard output of a command that must succeed.
    #[track_caller]
    pub fn run(&self, words: &str) -> String {
        run(&mut self.command(words))
    }

    /// The standard error of a command that must succeed.
    #[track_caller]
    pub fn log(&self, words: &str) -> String {
        let output = self.command(words).output().unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{words}: {log}");
        log
    }

    /// Runs a command that must fail, and say each of these things.
    #[track_caller]
    pub fn fails(&self, words: &str, messages: &[&str]) -> String {
        let output = self.command(words).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(matches!(output.status.code(), Some(1 | 2)), "{words}: {}\n{said}", output.status);
        for message in messages {
            assert!(said.contains(message), "{words}: expected {message:?} in:\n{said}");
        }
        said
    }

    /// The paths that a query lists, sorted.
    #[track_caller]
    pub fn listed(&self, words: &str) -> Vec<String> {
        let mut paths: Vec<_> =
            self.run(&format!("query -o %(path)s {words}")).lines().map(String::from).collect();
        paths.sort();
        paths
    }
}

impl AsRef<Path> for Workshop {
    fn as_ref(&self) -> &Path {
        self.0.path()
    }
}
