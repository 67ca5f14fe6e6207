//! Any text is refused, or gives a document that `export` writes and `apply` reads back unchanged.

#![no_main]

use firstlight_manifest::{Format, ManifestWriter, parse_yaml};
use firstlight_model::{Limits, Section, json};
use serde_json::Map;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(document) = parse_yaml(text) else { return };
    // No deeper document is stored, and serde_json takes such keys for its own markers.
    let written = document.to_string();
    if json::depth(written.as_bytes()) > Limits::default().json_depth || text.contains("$serde") {
        return;
    }
    let record = Map::from_iter([("metadata".to_owned(), document)]);
    let mut exported = Vec::new();
    let mut writer = ManifestWriter::new(&mut exported, Format::Yaml);
    writer.add(Section::Instances, &record).unwrap();
    writer.finish(Section::Instances).unwrap();
    let read = parse_yaml(str::from_utf8(&exported).unwrap()).unwrap();
    assert_eq!(read["instances"][0].as_object(), Some(&record));
});
