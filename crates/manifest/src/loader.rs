//! Takes records one at a time, so that a large file is never held as a tree, and gathers every
//! error and warning about them.

use std::path::{Path, PathBuf};

use firstlight_model::{
    FieldError, INSTANCE_DOCUMENTS, INSTANCES, InstanceDraft, Limits, RecordError, ResourceKind,
};
use serde_json::Value;

use crate::{
    Manifest, ManifestError, YamlError,
    attachments::{Attachment, Attachments},
    format,
    lint::Linter,
    yaml::Lines,
};

/// A record as a file spells it.
pub(crate) struct Entry {
    /// Such as `groups`.
    pub section: &'static str,
    pub value: Value,
    pub line: usize,
    pub fields: Lines,
}

pub(crate) struct Loader<'a, 'b> {
    manifest: &'a mut Manifest,
    limits: &'a Limits,
    attachments: &'a mut Attachments<'b>,
    linter: Linter,
    file: PathBuf,
    errors: Vec<ManifestError>,
}

impl<'a, 'b> Loader<'a, 'b> {
    pub fn new(
        manifest: &'a mut Manifest,
        limits: &'a Limits,
        attachments: &'a mut Attachments<'b>,
    ) -> Self {
        let linter = Linter::default();
        Self { manifest, limits, attachments, linter, file: PathBuf::new(), errors: Vec::new() }
    }

    pub fn read(&mut self, file: &Path, bytes: &[u8]) {
        self.file = file.to_owned();
        self.manifest.files.push(file.to_owned());
        let first_error = self.errors.len();
        let first_warning = self.manifest.warnings.len();
        if let Err(error) = format::read(file, bytes, self) {
            self.error(error);
        }
        self.errors[first_error..].sort_by_key(|error| error.line);
        self.manifest.warnings[first_warning..].sort_by_key(|warning| warning.line);
    }

    pub fn finish(self) -> Result<(), ManifestError> {
        ManifestError::join(self.errors).map_or(Ok(()), Err)
    }

    /// Notes an error about a whole file.
    pub fn refuse(&mut self, file: &Path, problem: &str) {
        self.errors.push(ManifestError::new(file, None, problem));
    }

    /// Notes a warning about a whole file.
    pub fn warn(&mut self, file: &Path, problem: &str) {
        self.manifest.warnings.push(ManifestError::new(file, None, problem));
    }

    /// Notes an error in the file being read.
    pub fn error(&mut self, YamlError { line, problem }: YamlError) {
        self.errors.push(ManifestError::new(&self.file, Some(line), problem));
    }

    /// Notes a warning about the file being read.
    pub fn warning(&mut self, YamlError { line, problem }: YamlError) {
        self.manifest.warnings.push(ManifestError::new(&self.file, Some(line), problem));
    }

    pub fn add(&mut self, entry: Entry) {
        let (section, line) = (entry.section, entry.line);
        let errors = match ResourceKind::named(section) {
            Some(kind) => self.add_object(kind, entry),
            None => self.add_instance(entry),
        };
        for RecordError { error, earlier, .. } in errors {
            let unplaced = || ManifestError::new(&self.file, Some(line), &error);
            let mut error = self.manifest.locate(&error).unwrap_or_else(unplaced);
            if let Some(place) = earlier.and_then(|it| self.manifest.describe_place(section, it)) {
                error.problem += &format!(", at {place}");
            }
            self.errors.push(error);
        }
    }

    fn add_object(&mut self, kind: &'static ResourceKind, entry: Entry) -> Vec<RecordError> {
        let Entry { section, mut value, line, fields } = entry;
        let (files, mut file_errors) =
            self.attachments.take_from(&mut value, kind.documents, &self.file, self.limits);
        file_errors.extend(files.iter().filter_map(|file| file.put_in(&mut value).err()));
        let attached = paths_of(&files);
        let doubts = self.linter.check_shared(&value, &attached);
        let position = self.manifest.add_place(section, line, fields, attached);
        self.warn_of(doubts, section, position);
        let refusal = self.manifest.batch.add_object(kind, &value, self.limits).err();
        if file_errors.is_empty() {
            return Vec::from_iter(refusal);
        }
        // Its own error would only be that the document is missing.
        let place = format!("{section}[{position}]");
        let located = file_errors.into_iter().map(|it| self.manifest.locate(&it.within(&place)));
        self.errors.extend(located.flatten());
        Vec::new()
    }

    fn add_instance(&mut self, entry: Entry) -> Vec<RecordError> {
        let Entry { section, mut value, line, fields } = entry;
        make_lists(&mut value);
        let (files, mut file_errors) =
            self.attachments.take_from(&mut value, INSTANCE_DOCUMENTS, &self.file, self.limits);
        let templates = files.iter().filter(|file| file.is_template());
        file_errors.extend(templates.filter_map(|file| file.put_in(&mut value).err()));
        let mut draft = InstanceDraft::read(&value, self.limits);
        draft.errors.extend(file_errors);
        // These bytes are not copied, since a whole fleet may share them.
        let instance = &mut draft.instance.spec.instance;
        for file in &files {
            match file.field().as_str() {
                "userdata" => instance.userdata = Some(file.bytes.clone()),
                "vendordata" => instance.vendordata = Some(file.bytes.clone()),
                _ => {}
            }
        }

        let attached = paths_of(&files);
        let doubts = self.linter.check(&value, instance, &attached);
        let position = self.manifest.add_place(section, line, fields, attached);
        self.warn_of(doubts, INSTANCES, position);
        self.manifest.batch.add_instance(draft)
    }

    fn warn_of(&mut self, doubts: Vec<FieldError>, section: &str, position: usize) {
        for doubt in doubts {
            let warning = self.manifest.locate(&doubt.within(&format!("{section}[{position}]")));
            self.manifest.warnings.extend(warning);
        }
    }
}

fn paths_of(files: &[Attachment]) -> Vec<(String, PathBuf)> {
    files.iter().map(|file| (file.field(), file.path.clone())).collect()
}

/// People write one address without brackets. The admin API keeps to its schema.
fn make_lists(instance: &mut Value) {
    for key in ["addresses", "macs", "groups"] {
        if let Some(one @ (Value::String(_) | Value::Number(_))) = instance.get_mut(key) {
            *one = vec![one.take()].into();
        }
    }
}
