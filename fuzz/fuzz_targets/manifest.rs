//! Any bytes, as a manifest or a table, are read or are refused with a message that names the file.

#![no_main]

use std::path::Path;

use firstlight_manifest::Manifest;
use firstlight_model::Limits;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // Such a key would have the fuzzer read this machine's files.
    if bytes.windows(4).any(|word| word.eq_ignore_ascii_case(b"file")) {
        return;
    }
    for (name, start) in [
        ("a.yaml", ""),
        ("a.yaml", "instances:\n- name: a\n  "),
        ("a.json", ""),
        ("a.csv", ""),
        ("a.csv", "name,mac,ip,once\n"),
    ] {
        let bytes = [start.as_bytes(), bytes].concat();
        if let Err(error) = Manifest::default().add(Path::new(name), &bytes, &Limits::default()) {
            assert!(error.to_string().contains(name), "{error}");
        }
    }
});
