//! Reads a manifest one instance at a time, so that a large one is never held as a tree.

use std::{
    fmt, fs,
    io::{self, Read},
    path::{Path, PathBuf},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_model::{Batch, FieldError, Limits, Section, text};
use granit_parser::Event;
use serde_json::Value;

use crate::{
    inventory::{Inventory, is_inventory},
    yaml::{Lines, Reader, YamlError, is_null, json_as_yaml},
};

/// Prints as `file:line: field: problem`, which editors can follow.
#[derive(Debug, thiserror::Error)]
pub struct ManifestError {
    file: PathBuf,
    line: Option<usize>,
    problem: String,
}

impl ManifestError {
    fn at_line(file: &Path, YamlError { line, problem }: YamlError) -> Self {
        Self { file: file.to_owned(), line: Some(line), problem }
    }
}

impl fmt::Display for ManifestError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", self.file.display(), self.problem)
    }
}

/// The valid instances of one or more files, to be applied together.
#[derive(Default)]
pub struct Manifest {
    pub batch: Batch,
    /// Things that are allowed, but probably not meant.
    pub warnings: Vec<ManifestError>,
    files: Vec<PathBuf>,
    /// By [`Section`].
    places: [Vec<Place>; 2],
}

/// Where one record stands.
struct Place {
    file: usize,
    line: usize,
    fields: Lines,
}

impl Manifest {
    /// Reads the files, `-` being standard input.
    pub fn load(files: &[PathBuf], limits: &Limits) -> Result<Self, ManifestError> {
        let mut manifest = Self::default();
        for file in files {
            let bytes = read_file_or_stdin(file).map_err(|error| ManifestError {
                file: file.clone(),
                line: None,
                problem: format!("cannot read it: {error}"),
            })?;
            manifest.add(file, &bytes, limits)?;
        }
        Ok(manifest)
    }

    /// Adds a file's content. `userdata_file` is looked for beside `file`.
    pub fn add(&mut self, file: &Path, bytes: &[u8], limits: &Limits) -> Result<(), ManifestError> {
        self.files.push(file.to_owned());
        self.read(file, bytes, limits).map_err(|error| ManifestError::at_line(file, error))
    }

    /// Gives an error about `instances[N]…` its file and line, also when a server found it.
    pub fn locate(&self, error: &FieldError) -> Option<ManifestError> {
        let (key, rest) = error.field.split_once('[')?;
        let (position, field) = rest.split_once(']')?;
        let place = self.places[Section::from_key(key).ok()? as usize]
            .get(position.parse::<usize>().ok()?)?;
        let field = field.trim_start_matches('.');
        // A document read from a file reaches validation under its other key.
        let from_file = field.trim_end_matches("_base64").to_owned() + "_file";
        let line_of = |wanted: &str| place.fields.iter().find(|(path, _)| path == wanted);
        let parent = field.split('.').next().unwrap_or_default();
        let line = [field, &from_file, parent].into_iter().find_map(line_of).map(|(_, line)| *line);
        Some(ManifestError {
            file: self.files.get(place.file)?.clone(),
            line: Some(line.unwrap_or(place.line)),
            problem: error.to_string(),
        })
    }

    fn read(&mut self, file: &Path, bytes: &[u8], limits: &Limits) -> Result<(), YamlError> {
        // .xlsx and .ods are ZIP archives, and .xls is an OLE file.
        if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
            let problem = "this is a workbook; save its sheet as CSV UTF-8".into();
            return Err(YamlError { line: 1, problem });
        }
        // A spreadsheet's code page matters only in the cells that are used, which say so later.
        let decoded = text::decode(bytes);
        let text = decoded
            .as_ref()
            .map_or_else(|_| String::from_utf8_lossy(bytes), |text| (**text).into());
        if is_inventory(file, &text) {
            return self.read_inventory(&Inventory::open(&text)?, file, limits);
        }
        match &decoded {
            Ok(text) => self.read_documents(&mut Reader::new(&json_as_yaml(text)), file, limits),
            Err(error) => Err(YamlError { line: error.line, problem: error.to_string() }),
        }
    }

    fn read_inventory(
        &mut self,
        inventory: &Inventory,
        file: &Path,
        limits: &Limits,
    ) -> Result<(), YamlError> {
        self.warnings.extend(inventory.warnings().map(|note| ManifestError::at_line(file, note)));
        inventory.instances().try_for_each(|row| {
            let (line, record) = row?;
            self.push(Section::Instances, record, (line, Lines::new()), file, limits)
        })
    }

    fn read_documents(
        &mut self,
        reader: &mut Reader<'_>,
        file: &Path,
        limits: &Limits,
    ) -> Result<(), YamlError> {
        let mut has_section = false;
        while let Some(first) = reader.next_document()? {
            if !matches!(first, Event::MappingStart { .. }) {
                return Err(reader.error("a manifest is a mapping with the key `instances`"));
            }
            while let Some(key) = reader.next_key()? {
                if key.starts_with("x-") {
                    // A place for anchors, as in Compose files.
                    let first = reader.next_event()?;
                    reader.value(first)?;
                } else {
                    let section = Section::from_key(&key).map_err(|error| reader.error(error))?;
                    has_section = true;
                    self.read_section(section, reader, file, limits)?;
                }
            }
        }
        if !has_section {
            return Err(YamlError {
                line: 1,
                problem: "the manifest has no `instances` or `profiles`".into(),
            });
        }
        Ok(())
    }

    fn read_section(
        &mut self,
        section: Section,
        reader: &mut Reader<'_>,
        file: &Path,
        limits: &Limits,
    ) -> Result<(), YamlError> {
        match reader.next_event()? {
            Event::SequenceStart { .. } => {}
            event if is_null(&event) => return Ok(()),
            _ => return Err(reader.error(format!("{}: expected a list", section.key()))),
        }
        loop {
            let first = match reader.next_event()? {
                Event::SequenceEnd { .. } => return Ok(()),
                event if is_null(&event) => continue,
                event => event,
            };
            let line = reader.line();
            let (record, fields) = reader.value(first)?;
            self.push(section, record, (line, fields), file, limits)?;
        }
    }

    fn push(
        &mut self,
        section: Section,
        mut record: Value,
        (line, fields): (usize, Lines),
        file: &Path,
        limits: &Limits,
    ) -> Result<(), YamlError> {
        self.places[section as usize].push(Place { file: self.files.len() - 1, line, fields });
        let inlined = match section {
            Section::Instances => self.inline_files(&mut record, file, limits),
            Section::Profiles => Ok(()),
        };
        inlined.and_then(|()| self.batch.push(section, &record, limits)).map_err(|error| {
            let line = self.locate(&error).and_then(|error| error.line).unwrap_or(line);
            YamlError { line, problem: error.to_string() }
        })
    }

    fn inline_files(
        &mut self,
        instance: &mut Value,
        manifest: &Path,
        limits: &Limits,
    ) -> Result<(), FieldError> {
        let position = self.batch.specs().len();
        let Some(fields) = instance.as_object_mut() else { return Ok(()) };
        for document in ["userdata", "vendordata"] {
            let (key, encoded) = (format!("{document}_file"), format!("{document}_base64"));
            let fault = |problem: String| FieldError::new(&key, problem).in_instance(position);
            let path = match fields.remove(&key) {
                None | Some(Value::Null) => continue,
                Some(Value::String(name)) => manifest.with_file_name("").join(name),
                Some(_) => return Err(fault("expected a file name".into())),
            };
            if fields.contains_key(document) || fields.contains_key(&encoded) {
                return Err(fault(format!("give this or `{document}`, not both")));
            }
            let bytes = fs::read(&path)
                .map_err(|error| fault(format!("cannot read {}: {error}", path.display())))?;
            limits.check_size(&key, &bytes).map_err(|error| error.in_instance(position))?;
            if let Some(flaw) = flaw_for_linux_guests(&bytes) {
                let warning = fault(format!("{} is served as it is, but {flaw}", path.display()));
                self.warnings.extend(self.locate(&warning));
            }
            fields.insert(encoded, BASE64_STANDARD.encode(bytes).into());
        }
        Ok(())
    }
}

fn read_file_or_stdin(file: &Path) -> io::Result<Vec<u8>> {
    if file != Path::new("-") {
        return fs::read(file);
    }
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// Such files are not mended, since a Windows guest may want just these bytes.
fn flaw_for_linux_guests(bytes: &[u8]) -> Option<&'static str> {
    let first_line = bytes.split(|byte| *byte == b'\n').next().unwrap_or_default();
    match first_line {
        [0xef, 0xbb, 0xbf, ..] | [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => {
            Some("cloud-init ignores a file that starts with a byte-order mark")
        }
        [b'#', b'!', .., b'\r'] => Some("a script with CRLF line ends does not run on Linux"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> Result<Manifest, String> {
        let mut manifest = Manifest::default();
        let added = manifest.add(Path::new("m.yaml"), text.as_bytes(), &Limits::default());
        added.map(|()| manifest).map_err(|error| error.to_string())
    }

    #[test]
    fn errors_name_file_line_and_field() {
        for (text, message) in [
            ("instance: []", "m.yaml:1: instance: unknown key; did you mean `instances`?"),
            (
                "profiles:\n- name: a\n  image:\n    relase: x",
                "m.yaml:4: profiles[0].image.relase: unknown",
            ),
            (
                "instances:\n- name: a\n  metadata:\n    plan:\u{a0}x",
                "m.yaml:4: expected a space (line 4 has a no-break",
            ),
            (
                "instances:\n- name: a\n  metadata:\n  \u{a0} plan: x",
                "m.yaml:4: expected a space (line 4 has a no-break",
            ),
            (
                "// fleet\n{}",
                "m.yaml:1: a manifest is a mapping with the key `instances` (line 1 is not a comment",
            ),
            ("# nothing\n", "m.yaml:1: the manifest has no `instances`"),
            ("instances:\n- name: a\n  adresses: []\n", "m.yaml:3: instances[0].adresses: unknown"),
            (
                "instances:\n- name: a\n- name: b\n  addresses:\n  - 10.0.0.1\n  - 10.0.0.9/24\n",
                "m.yaml:6: instances[1].addresses[1]: 10.0.0.9/24 has host bits",
            ),
            ("instances:\n- name: a\n- macs: []\n", "m.yaml:3: instances[1]: needs a `name`"),
            (
                "instances:\n- name: a\n  userdata_file: gone\n",
                "m.yaml:3: instances[0].userdata_file",
            ),
            ("{\"instances\": [\n{\"name\": \"a\",\n\"id\": \"x\"}]}", "m.yaml:3: instances[0].id"),
        ] {
            let error = read(text).err().unwrap();
            assert!(error.starts_with(message), "{error}");
        }
    }

    #[test]
    fn a_file_as_windows_saves_it_reads_the_same() {
        let clean = "instances:\n- name: a\n  userdata: |\n    #!/bin/sh\n    true\n";
        let saved = format!("\u{feff}{}", clean.replace('\n', "\r\n").trim_end());
        assert_eq!(read(&saved).unwrap().batch.specs(), read(clean).unwrap().batch.specs());
    }

    #[test]
    fn documents_and_anchors_combine() {
        let text = "x-base: &base {require_token: true}\ninstances: [{name: a, <<: *base}]\n\
                    ---\ninstances: [{name: b}]\n---\n";
        let manifest = read(text).unwrap();
        let required = manifest.batch.specs().iter().map(|spec| spec.instance.require_token);
        assert_eq!(required.collect::<Vec<_>>(), [true, false]);
    }

    #[test]
    fn a_userdata_file_is_read_beside_the_manifest_byte_for_byte() {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("m.yaml");
        fs::write(&file, "instances: [{name: a, userdata_file: u.sh}]").unwrap();
        fs::write(directory.path().join("u.sh"), b"#!/bin/sh\r\n\xff").unwrap();
        let manifest = Manifest::load(&[file], &Limits::default()).unwrap();
        let userdata = manifest.batch.specs()[0].instance.userdata.as_deref();
        assert_eq!(userdata, Some(&b"#!/bin/sh\r\n\xff"[..]));
        assert!(manifest.warnings[0].to_string().contains("CRLF"));
    }
}
