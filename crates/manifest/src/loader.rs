//! Takes records one at a time, so that a large file is never held as a tree, and gathers every
//! error and warning about them.

use std::path::{Path, PathBuf};

use firstlight_model::{FieldError, InstanceDraft, Limits, RecordError, Section};
use serde_json::Value;

use crate::{
    Manifest, ManifestError, YamlError, attachments::Attachments, format, lint::Linter, yaml::Lines,
};

/// A record as a file spells it.
pub(crate) struct Entry {
    pub section: Section,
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
        let errors = match section {
            Section::Instances => self.add_instance(entry),
            Section::Profiles => self.add_profile(entry),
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

    fn add_profile(&mut self, Entry { section, value, line, fields }: Entry) -> Vec<RecordError> {
        self.manifest.add_place(section, line, fields, Vec::new());
        Vec::from_iter(self.manifest.batch.add_profile(&value, self.limits).err())
    }

    fn add_instance(&mut self, entry: Entry) -> Vec<RecordError> {
        let Entry { section, mut value, line, fields } = entry;
        make_lists(&mut value);
        let (files, file_errors) = self.attachments.take_from(&mut value, &self.file, self.limits);
        let mut draft = InstanceDraft::read(&value, self.limits);
        draft.errors.extend(file_errors);
        let mut attached = Vec::new();
        for file in files {
            let instance = &mut draft.spec.instance;
            match file.document {
                "userdata" => instance.userdata = Some(file.bytes),
                _ => instance.vendordata = Some(file.bytes),
            }
            attached.push((file.document, file.path));
        }

        let doubts = self.linter.check(&value, &draft.spec.instance, &attached);
        let position = self.manifest.add_place(section, line, fields, attached);
        let place = |doubt: FieldError| self.manifest.locate(&doubt.in_instance(position));
        let warnings: Vec<_> = doubts.into_iter().filter_map(place).collect();
        self.manifest.warnings.extend(warnings);
        self.manifest.batch.add_instance(draft)
    }
}

/// People write one address without brackets. The admin API keeps to its schema.
fn make_lists(instance: &mut Value) {
    for key in ["addresses", "macs"] {
        if let Some(one @ (Value::String(_) | Value::Number(_))) = instance.get_mut(key) {
            *one = vec![one.take()].into();
        }
    }
}
