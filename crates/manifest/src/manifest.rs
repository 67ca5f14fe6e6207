//! The records of one or more files, and the place of each.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use firstlight_model::{Batch, ByteSize, FieldError, Limits, RenderError};

use crate::{
    ManifestError,
    attachments::Attachments,
    format,
    loader::Loader,
    sources::Sources,
    yaml::{Lines, TEXT_SUFFIX},
};

/// The valid records of one or more files, to be applied together.
#[derive(Default)]
pub struct Manifest {
    pub batch: Batch,
    /// Things that are allowed, but probably not meant.
    pub warnings: Vec<ManifestError>,
    pub(crate) files: Vec<PathBuf>,
    /// By section, and then by position.
    places: HashMap<&'static str, Vec<Place>>,
}

/// Where one record stands.
struct Place {
    file: usize,
    line: usize,
    /// Sorted by path.
    fields: Lines,
    /// Each document that comes from a file, such as `userdata`, with that file.
    attached: Vec<(String, PathBuf)>,
}

impl Manifest {
    /// Reads the files, and the manifests in each directory. `-` is standard input. The error
    /// holds every error of every file.
    pub fn load(files: &[PathBuf], limits: &Limits) -> Result<Self, ManifestError> {
        Self::load_for_server(files, limits, &|| limits.document_size)
    }

    /// Like [`Self::load`], for a client that does not know its server's limit on a document.
    /// `document_limit` is asked before a `userdata_file` is read beyond the default limit.
    pub fn load_for_server(
        files: &[PathBuf],
        limits: &Limits,
        document_limit: &dyn Fn() -> ByteSize,
    ) -> Result<Self, ManifestError> {
        let mut sources = Sources::read(files);
        let mut attachments = Attachments::new(document_limit);
        let mut result = Self::from_sources(&sources, limits, &mut attachments);
        // Which of a directory's files are userdata is known only once its manifests are read.
        if sources.drop_attached(&attachments) {
            drop(result);
            result = Self::from_sources(&sources, limits, &mut attachments);
        }
        let mut manifest = result?;
        manifest.warnings.extend(sources.warnings(&attachments));
        Ok(manifest)
    }

    /// Adds a file's content. `userdata_file` is looked for beside `file`. After an error, the
    /// batch is not fit to be applied.
    pub fn add(&mut self, file: &Path, bytes: &[u8], limits: &Limits) -> Result<(), ManifestError> {
        let document_limit = || limits.document_size;
        let mut attachments = Attachments::new(&document_limit);
        let mut loader = Loader::new(self, limits, &mut attachments);
        loader.read(file, bytes);
        loader.finish()
    }

    /// Gives an error about `instances[N]…` its file and line, also when a server found it.
    pub fn locate(&self, error: &FieldError) -> Option<ManifestError> {
        let (key, rest) = error.field.split_once('[')?;
        let (position, field) = rest.split_once(']')?;
        let place = self.place(key, position.parse().ok()?)?;
        let field = field.trim_start_matches('.');
        let file = self.files.get(place.file)?;

        let document = field.trim_end_matches("_base64");
        let attached = place.attached.iter().find(|(key, _)| *key == document);
        let in_template = RenderError::line_in(error).filter(|_| field.ends_with("template"));
        let without_line = || {
            let problem = error.problem.split_once(": ").unwrap_or_default().1;
            FieldError::new(&error.field, problem)
        };
        Some(match (attached, in_template) {
            (Some((_, path)), Some(line)) => ManifestError::new(path, Some(line), without_line()),
            (Some((_, path)), None) => {
                let field = format!("{document}_file");
                let problem =
                    format!("{key}[{position}].{field}: {}: {}", path.display(), error.problem);
                ManifestError::new(file, Some(place.line_of(&field)), problem)
            }
            (None, Some(line))
                if let Some(first) = place.find(&format!("{field}{TEXT_SUFFIX}")) =>
            {
                let problem = format!("{} (the template's line {line})", without_line());
                ManifestError::new(file, Some(first + line - 1), problem)
            }
            (None, _) => ManifestError::new(file, Some(place.line_of(field)), error),
        })
    }

    fn from_sources(
        sources: &Sources,
        limits: &Limits,
        attachments: &mut Attachments<'_>,
    ) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        let mut loader = Loader::new(&mut manifest, limits, attachments);
        for source in sources.iter() {
            match &source.content {
                Ok(bytes) if source.is_in_directory && format::is_userdata(bytes) => {
                    loader.warn(&source.path, "skipped: it is userdata, and no record names it");
                }
                Ok(bytes) => loader.read(&source.path, bytes),
                Err(problem) => loader.refuse(&source.path, problem),
            }
        }
        loader.finish()?;
        Ok(manifest)
    }

    /// Notes where the section's next record stands in the last file, and gives its position.
    pub(crate) fn add_place(
        &mut self,
        section: &'static str,
        line: usize,
        mut fields: Lines,
        attached: Vec<(String, PathBuf)>,
    ) -> usize {
        fields.sort();
        let places = self.places.entry(section).or_default();
        places.push(Place { file: self.files.len() - 1, line, fields, attached });
        places.len() - 1
    }

    /// As `file:line`.
    pub(crate) fn describe_place(&self, section: &str, position: usize) -> Option<String> {
        let place = self.place(section, position)?;
        Some(format!("{}:{}", self.files.get(place.file)?.display(), place.line))
    }

    fn place(&self, section: &str, position: usize) -> Option<&Place> {
        self.places.get(section)?.get(position)
    }
}

impl Place {
    fn find(&self, field: &str) -> Option<usize> {
        let index = self.fields.binary_search_by(|(path, _)| path.as_str().cmp(field)).ok()?;
        Some(self.fields[index].1)
    }

    /// The line of the field, or else of the nearest thing around it whose line is known.
    fn line_of(&self, mut field: &str) -> usize {
        loop {
            if let Some(line) = self.find(field) {
                return line;
            }
            match field.rfind(['.', '[']) {
                Some(parent_end) => field = &field[..parent_end],
                None => return self.line,
            }
        }
    }
}
