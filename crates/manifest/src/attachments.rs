//! The files that records name in place of a document, as in `userdata_file`.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::mpsc,
    thread,
    time::Duration,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use firstlight_model::{ByteSize, FieldError, Limits, text};
use serde_json::Value;

use crate::sources::real;

/// Neither SQLite nor PostgreSQL stores a larger value, whatever a server's flags say.
const MAX_STORABLE: ByteSize = ByteSize(1 << 30);
/// Opening a named pipe waits for its writer, which may never come.
const PIPE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Attachment {
    /// The keys that lead to its document, such as `files`, `preseed` and `template`.
    keys: Vec<String>,
    pub path: PathBuf,
    pub bytes: Bytes,
}

impl Attachment {
    pub fn field(&self) -> String {
        self.keys.join(".")
    }

    pub fn is_template(&self) -> bool {
        self.keys.last().is_some_and(|key| key.ends_with("template"))
    }

    /// Writes the document into its record. Only a template is decoded: other bytes stay as they are.
    pub fn put_in(&self, record: &mut Value) -> Result<(), FieldError> {
        let Some((key, parents)) = self.keys.split_last() else { return Ok(()) };
        let parent = parents.iter().fold(record, |value, key| &mut value[key]);
        if self.is_template() {
            let not_text = |error: text::DecodeError| {
                FieldError::new(self.field(), format!("line {}: {error}", error.line))
            };
            parent[key] = text::decode(&self.bytes).map_err(not_text)?.into();
        } else if let Ok(text) = str::from_utf8(&self.bytes) {
            parent[key] = text.into();
        } else {
            parent[format!("{key}_base64")] = BASE64_STANDARD.encode(&self.bytes).into();
        }
        Ok(())
    }
}

/// Reads each file once, however many instances share it.
pub(crate) struct Attachments<'a> {
    document_limit: &'a dyn Fn() -> ByteSize,
    contents: HashMap<PathBuf, Result<Bytes, String>>,
    real_paths: HashSet<PathBuf>,
}

impl<'a> Attachments<'a> {
    pub fn new(document_limit: &'a dyn Fn() -> ByteSize) -> Self {
        Self { document_limit, contents: HashMap::new(), real_paths: HashSet::new() }
    }

    /// Whether some other file has named this one.
    pub fn has(&self, path: &Path) -> bool {
        self.real_paths.contains(&real(path))
    }

    /// Takes the `…_file` keys of these `documents` out of a record, and reads their files beside
    /// `manifest`.
    pub fn take_from(
        &mut self,
        record: &mut Value,
        documents: &[&str],
        manifest: &Path,
        limits: &Limits,
    ) -> (Vec<Attachment>, Vec<FieldError>) {
        let mut named = Vec::new();
        documents.iter().for_each(|pattern| take_names(record, pattern, &[], &mut named));
        let mut files = Vec::new();
        let mut errors = Vec::new();
        for (keys, name) in named {
            match name.and_then(|name| self.attach(manifest, &name, limits)) {
                Ok((path, bytes)) => files.push(Attachment { keys, path, bytes }),
                Err(problem) => errors.push(FieldError::new(keys.join(".") + "_file", problem)),
            }
        }
        (files, errors)
    }

    fn attach(
        &mut self,
        manifest: &Path,
        name: &str,
        limits: &Limits,
    ) -> Result<(PathBuf, Bytes), String> {
        let path = manifest.with_file_name("").join(name);
        if !self.contents.contains_key(&path) {
            let content = self.read(&path, limits.document_size);
            let content =
                content.map_err(|error| format!("cannot read {}: {error}", path.display()));
            self.contents.insert(path.clone(), content);
            if real(&path) != real(manifest) {
                self.real_paths.insert(real(&path));
            }
        }
        self.contents[&path].clone().map(|bytes| (path, bytes))
    }

    /// Reads no more than the limit, since a device or a pipe has no size to go by.
    fn read(&self, path: &Path, known_limit: ByteSize) -> io::Result<Bytes> {
        let mut file = open(path)?;
        let mut bytes = Vec::new();
        let mut limit = known_limit.0.min(Limits::default().document_size.0);
        file.by_ref().take(limit as u64 + 1).read_to_end(&mut bytes)?;
        if bytes.len() <= limit {
            return Ok(bytes.into_boxed_slice().into());
        }
        limit = (self.document_limit)().0.min(known_limit.0).min(MAX_STORABLE.0);
        if file.metadata()?.len() <= limit as u64 {
            file.take((limit + 1).saturating_sub(bytes.len()) as u64).read_to_end(&mut bytes)?;
            if bytes.len() <= limit {
                return Ok(bytes.into_boxed_slice().into());
            }
        }
        Err(io::Error::other(format!(
            "it is over the limit of {} for one document (--max-document-size)",
            ByteSize(limit)
        )))
    }
}

/// The keys of a document, and its file's name or what is wrong with that.
type Named = (Vec<String>, Result<String, String>);

/// `pattern` is the rest of a path such as `files.*.template`, and `parents` the way to `value`.
fn take_names(value: &mut Value, pattern: &str, parents: &[&str], found: &mut Vec<Named>) {
    let Some(fields) = value.as_object_mut() else { return };
    if let Some((wanted, rest)) = pattern.split_once('.') {
        for (key, child) in fields.iter_mut().filter(|(key, _)| wanted == "*" || *key == wanted) {
            take_names(child, rest, &[parents, &[key]].concat(), found);
        }
        return;
    }
    let Some(file_key) = fields.keys().find(|key| key.strip_suffix("_file") == Some(pattern))
    else {
        return;
    };
    let name = fields.remove(&file_key.clone()).unwrap_or_default();
    if name.is_null() {
        return;
    }
    // `userdata`, `userdata_base64` and `userdata_template` all give one document.
    let document = pattern.trim_end_matches("_template");
    let is_rival = |key: &str| {
        let suffix = key.strip_prefix(document);
        matches!(suffix, Some("" | "_base64" | "_template" | "_template_file"))
    };
    let rival = fields.iter().find(|(key, value)| is_rival(key) && !value.is_null());
    let name = match (rival, name) {
        (Some((key, _)), _) => Err(format!("give this or `{key}`, not both")),
        (None, Value::String(name)) => Ok(name),
        (None, _) => Err("expected a file name".to_owned()),
    };
    found.push((parents.iter().chain([&pattern]).map(|key| (*key).to_owned()).collect(), name));
}

fn open(path: &Path) -> io::Result<File> {
    if fs::metadata(path)?.is_file() {
        return File::open(path);
    }
    let (sender, opened) = mpsc::channel();
    let path = path.to_owned();
    thread::Builder::new().spawn(move || sender.send(File::open(path)))?;
    let no_writer = |_| Err(io::Error::other("it is a pipe, and nothing writes to it"));
    opened.recv_timeout(PIPE_TIMEOUT).unwrap_or_else(no_writer)
}
