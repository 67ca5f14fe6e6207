//! Manifests in YAML and JSON, as people type them.

#![allow(clippy::unwrap_used)]

use std::{fs, path::Path};

use firstlight_manifest::Manifest;
use firstlight_model::Limits;
use proptest::prelude::*;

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
        ("instances:\n- name: a\n  userdata_file: gone\n", "m.yaml:3: instances[0].userdata_file"),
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

#[test]
fn every_error_is_named_at_once_in_order_of_line() {
    let text = "profiles:
- {name: p}
- {name: q, kernel: k}
- {name: q, kernel: k}
instances:
- name: a
  adresses: []
  macs: [x, 02:00:00:00:00:01]
  metadata: {secret: !vault y}
- name: b
  name: c
  macs: [02:00:00:00:00:01]
  userdata_file: gone
pool: 1
]";
    let error = read(text).err().unwrap();
    let starts = [
        "2: profiles[0]: needs",
        "4: profiles[2].name: q is also in profiles[1], at m.yaml:3",
        "7: instances[0].adresses",
        "8: instances[0].macs[0]",
        "9: the tag !vault",
        "11: the key `name` is given twice; is a `-` missing",
        "12: instances[1].macs: 02:00:00:00:00:01 is also in instances[0] (a), at m.yaml:6",
        "13: instances[1].userdata_file: cannot read gone",
        "14: pool: unknown key",
        "15: ",
    ];
    assert_eq!(error.lines().count(), starts.len(), "{error}");
    for (line, start) in error.lines().zip(starts) {
        assert!(line.starts_with(&format!("m.yaml:{start}")), "{error}");
    }
}

#[test]
fn other_spellings_give_the_same_instance() {
    let clean = read("instances: [{name: a, addresses: [192.0.2.1], macs: ['02:00:0a:00:00:01']}]");
    let clean = clean.unwrap();
    for text in [
        "instances:\n- name: a\n  addresses: 192.0.2.1\n  macs: 2:0:a:0:0:1\n",
        "x-all: &all [{name: a, addresses: 192.0.2.1, macs: 02000a000001}]\ninstances: *all",
    ] {
        assert_eq!(read(text).unwrap().batch.specs(), clean.batch.specs());
    }
}

#[test]
fn a_syntax_error_names_the_slip_behind_it() {
    for (lines, slip) in [
        ("  metadata:\n    hostname:a\n    plan: b", "line 4 needs a space after its colon"),
        ("<<<<<<< HEAD\n  macs: []", "line 3 marks a merge conflict"),
        ("\tmacs: []", "tab"),
    ] {
        let error = read(&format!("instances:\n- name: a\n{lines}\n")).err().unwrap();
        assert!(error.contains(slip), "{error}");
    }
}

#[test]
fn aliases_that_are_each_within_bounds_cannot_add_up_to_gigabytes() {
    let big = format!("x-a: &a {}\nx-b: &b [{}]\n", "x".repeat(10_000), "*a,".repeat(1000));
    let copies: String = (0..200).map(|n| format!("x-{n}: &c{n} [*b]\n")).collect();
    let error = read(&format!("{big}{copies}instances: []")).err().unwrap();
    assert!(error.contains("aliases expand to too much data"), "{error}");
}

proptest! {
    #[test]
    fn any_yaml_is_read_or_refused_without_a_panic(
        body in "(- |name: |metadata: |userdata: |network: |addresses: |\\||#!/|#cloud-config|&a |\\*a |<<: |!!int |é|“|[0-9a:,'\"\\[\\]{}]|\n|\n  |\r){0,25}",
    ) {
        if let Err(error) = read(&format!("instances:\n- name: a\n  {body}")) {
            prop_assert!(error.starts_with("m.yaml:"), "{error}");
        }
    }
}
