//! Directories, several files, and the files that instances name.

#![allow(clippy::unwrap_used)]

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use firstlight_manifest::Manifest;
use firstlight_model::{ByteSize, Limits};
use tempfile::TempDir;

fn tree(files: &[(&str, &str)]) -> TempDir {
    let root = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = root.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }
    root
}

/// The names of the instances and the warnings, or the error. Paths are given from the root.
fn load(root: &TempDir, names: &[&str]) -> Result<(String, Vec<String>), String> {
    let paths: Vec<PathBuf> = names.iter().map(|name| root.path().join(name)).collect();
    let shorten = |text: String| text.replace(&format!("{}/", root.path().display()), "");
    let manifest = Manifest::load(&paths, &Limits::default());
    let manifest = manifest.map_err(|error| shorten(error.to_string()))?;
    let names = manifest.batch.specs().iter().filter_map(|spec| spec.instance.name.clone());
    let warnings = manifest.warnings.iter().map(|warning| shorten(warning.to_string()));
    Ok((names.collect::<Vec<_>>().join(" "), warnings.collect()))
}

#[test]
fn a_directory_gives_its_manifests_in_order_of_name_and_nothing_else() {
    let root = tree(&[
        ("d/20.YML", "instances: [{name: b, userdata_file: 00.json, vendordata_file: u/v.yaml}]"),
        ("d/10.csv", "name,userdata_file\na,../d/web.yaml\n"),
        ("d/10.xlsx", "the source of 10.csv"),
        ("d/00.json", "{\"ignition\": {\"version\": \"3.4.0\"}}"),
        ("d/web.yaml", "#cloud-config\ntimezone: UTC\n"),
        ("d/u/v.yaml", "#cloud-config\n"),
        ("d/README.md", "Ours"),
        ("d/.20.yml", "]"),
        ("d/20.YML~", "]"),
        ("d/20.yml.orig", "]"),
        ("d/~$10.csv", "]"),
        ("d/.git/x.json", "]"),
        ("elsewhere", "instances: [{name: c}]"),
    ]);
    symlink("../elsewhere", root.path().join("d/30.yaml")).unwrap();
    assert_eq!(load(&root, &["d"]), Ok(("a b c".into(), vec![])));
    assert_eq!(load(&root, &["elsewhere", "d", "d/10.csv"]), Ok(("c a b".into(), vec![])));
}

#[test]
fn what_a_directory_holds_besides_is_named_if_it_may_hold_machines() {
    let root = tree(&[
        ("d/a.yaml", "instances: [{name: a}]"),
        ("d/old.yaml", "#cloud-config\n"),
        ("d/rack/b.yaml", "instances: [{name: b}]"),
        ("d/sheet.xlsx", ""),
    ]);
    let (names, warnings) = load(&root, &["d"]).unwrap();
    let skipped: Vec<_> = warnings.iter().map(|it| it.split_once(": skipped").unwrap().0).collect();
    assert_eq!((names.as_str(), skipped), ("a", vec!["d/old.yaml", "d/rack", "d/sheet.xlsx"]));
    let (names, warnings) = load(&root, &["d", "d/rack"]).unwrap();
    assert_eq!((names.as_str(), warnings.len()), ("a b", 2));
}

#[test]
fn the_errors_of_all_files_come_together() {
    let root = tree(&[("d/a.yaml", "]"), ("d/b.csv", "name,mac\nb,x"), ("empty/notes.md", "")]);
    symlink("nowhere", root.path().join("d/c.yaml")).unwrap();
    let error = load(&root, &["gone", "d", "empty", "/dev/zero"]).unwrap_err();
    let files: Vec<_> = error.lines().map(|line| line.split(':').next().unwrap()).collect();
    assert_eq!(files, ["gone", "d/a.yaml", "d/b.csv", "d/c.yaml", "empty", "/dev/zero"], "{error}");
}

#[test]
fn a_file_that_many_share_is_held_and_warned_of_once() {
    let root = tree(&[("m.csv", "name,userdata_file\na,u\nb,u\n"), ("u", "#!/bin/sh\r\nls\r\n")]);
    let manifest = Manifest::load(&[root.path().join("m.csv")], &Limits::default()).unwrap();
    let start = |at: usize| manifest.batch.specs()[at].instance.userdata.as_ref().unwrap().as_ptr();
    assert_eq!((start(0), manifest.warnings.len()), (start(1), 1));
}

#[test]
fn a_document_is_read_no_further_than_the_servers_limit() {
    let root = tree(&[
        ("sparse.yaml", "instances: [{name: a, userdata_file: disk.img}]"),
        ("endless.yaml", "instances: [{name: a, vendordata_file: /dev/zero}]"),
    ]);
    fs::File::create(root.path().join("disk.img")).unwrap().set_len(1 << 40).unwrap();
    for (manifest, file) in [("sparse.yaml", "disk.img"), ("endless.yaml", "/dev/zero")] {
        let paths = [root.path().join(manifest)];
        let loaded = Manifest::load_for_server(&paths, &Limits::WIDEST, &|| ByteSize(6 << 20));
        let error = loaded.err().unwrap().to_string();
        assert!(error.contains(&format!("{file}: it is over the limit of 6 MiB")), "{error}");
    }
}
