//! The files that instances name as `userdata_file` and `vendordata_file`.

use std::{
    collections::{HashMap, HashSet},
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
    sync::mpsc,
    thread,
    time::Duration,
};

use bytes::Bytes;
use firstlight_model::{ByteSize, FieldError, Limits};
use serde_json::Value;

use crate::sources::real;

/// Neither SQLite nor PostgreSQL stores a larger value, whatever a server's flags say.
const MAX_STORABLE: ByteSize = ByteSize(1 << 30);
/// Opening a named pipe waits for its writer, which may never come.
const PIPE_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Attachment {
    /// `userdata` or `vendordata`.
    pub document: &'static str,
    pub path: PathBuf,
    pub bytes: Bytes,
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

    /// Takes the `…_file` keys out of an instance, and reads their files beside `manifest`.
    pub fn take_from(
        &mut self,
        instance: &mut Value,
        manifest: &Path,
        limits: &Limits,
    ) -> (Vec<Attachment>, Vec<FieldError>) {
        let mut files = Vec::new();
        let mut errors = Vec::new();
        for (document, key, encoded) in [
            ("userdata", "userdata_file", "userdata_base64"),
            ("vendordata", "vendordata_file", "vendordata_base64"),
        ] {
            let name = instance.as_object_mut().and_then(|fields| fields.remove(key));
            let result = match name {
                None | Some(Value::Null) => continue,
                Some(_) if !instance[document].is_null() || !instance[encoded].is_null() => {
                    Err(format!("give this or `{document}`, not both"))
                }
                Some(Value::String(name)) => self.attach(document, manifest, &name, limits),
                Some(_) => Err("expected a file name".into()),
            };
            match result {
                Ok(file) => files.push(file),
                Err(problem) => errors.push(FieldError::new(key, problem)),
            }
        }
        (files, errors)
    }

    fn attach(
        &mut self,
        document: &'static str,
        manifest: &Path,
        name: &str,
        limits: &Limits,
    ) -> Result<Attachment, String> {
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
        Ok(Attachment { document, bytes: self.contents[&path].clone()?, path })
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
