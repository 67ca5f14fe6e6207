//! The records of one or more files, and the place of each.

use std::path::{Path, PathBuf};

use firstlight_model::{Batch, ByteSize, FieldError, Limits, Section};

use crate::{
    ManifestError, attachments::Attachments, format, loader::Loader, sources::Sources, yaml::Lines,
};

/// The valid instances of one or more files, to be applied together.
#[derive(Default)]
pub struct Manifest {
    pub batch: Batch,
    /// Things that are allowed, but probably not meant.
    pub warnings: Vec<ManifestError>,
    pub(crate) files: Vec<PathBuf>,
    /// By [`Section`], and then by position.
    places: [Vec<Place>; 2],
}

/// Where one record stands.
struct Place {
    file: usize,
    line: usize,
    /// Sorted by path.
    fields: Lines,
    /// Each document that comes from a file, such as `userdata`, with that file.
    attached: Vec<(&'static str, PathBuf)>,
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
        let place = self.place(Section::from_key(key).ok()?, position.parse().ok()?)?;
        let field = field.trim_start_matches('.');
        let file = self.files.get(place.file)?;

        let document = field.trim_end_matches("_base64");
        if let Some((_, path)) = place.attached.iter().find(|(key, _)| *key == document) {
            let field = format!("{document}_file");
            let problem =
                format!("{key}[{position}].{field}: {}: {}", path.display(), error.problem);
            return Some(ManifestError::new(file, Some(place.line_of(&field)), problem));
        }
        Some(ManifestError::new(file, Some(place.line_of(field)), error))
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
                    loader.warn(&source.path, "skipped: it is userdata, and no instance names it");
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
        section: Section,
        line: usize,
        mut fields: Lines,
        attached: Vec<(&'static str, PathBuf)>,
    ) -> usize {
        fields.sort();
        let places = &mut self.places[section as usize];
        places.push(Place { file: self.files.len() - 1, line, fields, attached });
        places.len() - 1
    }

    /// As `file:line`.
    pub(crate) fn describe_place(&self, section: Section, position: usize) -> Option<String> {
        let place = self.place(section, position)?;
        Some(format!("{}:{}", self.files.get(place.file)?.display(), place.line))
    }

    fn place(&self, section: Section, position: usize) -> Option<&Place> {
        self.places[section as usize].get(position)
    }
}

impl Place {
    /// The line of the field, or else of the nearest thing around it whose line is known.
    fn line_of(&self, mut field: &str) -> usize {
        loop {
            if let Ok(index) = self.fields.binary_search_by(|(path, _)| path.as_str().cmp(field)) {
                return self.fields[index].1;
            }
            match field.rfind(['.', '[']) {
                Some(parent_end) => field = &field[..parent_end],
                None => return self.line,
            }
        }
    }
}
