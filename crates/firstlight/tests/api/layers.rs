//! The shape that `docs/architecture.md` promises.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use firstlight_testkit::repository;

/// The text of each module in a directory, with that of its submodules.
fn modules(directory: &Path) -> BTreeMap<String, String> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let module = |path: std::path::PathBuf| {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let text = if path.is_dir() {
            modules(&path).into_values().collect()
        } else {
            fs::read_to_string(path).unwrap()
        };
        (name, text)
    };
    paths.map(module).collect()
}

/// The first name of each path that follows `prefix`, as `a` and `b` in `crate::{a::X, b::{c, d}}`.
fn imports(text: &str, prefix: &str) -> BTreeSet<String> {
    let word = |text: &str| {
        text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect()
    };
    let mut names = BTreeSet::new();
    for rest in text.split(prefix).skip(1) {
        names.insert(word(rest));
        let mut depth = 0;
        for (at, character) in rest.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            match character {
                _ if depth <= 0 => break,
                '{' | ',' if depth == 1 => _ = names.insert(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    names.remove("");
    names
}

/// The modules that cannot be put in an order in which each imports only from those before it.
fn in_circles(mut modules: BTreeMap<String, String>, prefix: &str) -> Vec<String> {
    loop {
        let is_leaf = |(name, text): &(&String, &String)| {
            imports(text, prefix).iter().all(|used| used == *name || !modules.contains_key(used))
        };
        match modules.iter().find(is_leaf).map(|(name, _)| name.clone()) {
            Some(leaf) => modules.remove(&leaf),
            None => return modules.into_keys().collect(),
        };
    }
}

#[test]
fn a_circle_is_found() {
    let sample = [("a", "use crate::{c, b::{x, y}};"), ("b", "crate::a::f()"), ("c", "")];
    let sample = sample.map(|(name, text)| (name.to_owned(), text.to_owned()));
    assert_eq!(in_circles(sample.into(), "crate::"), ["a", "b"]);
}

#[test]
fn the_server_and_the_fleet_have_no_import_circle() {
    for name in ["server", "fleet"] {
        let source = repository().join("crates").join(name).join("src");
        let top = modules(&source);
        assert_eq!(in_circles(top.clone(), "crate::"), [""; 0]);
        for (module, text) in &top {
            // A re-export from the crate's root would hide a circle.
            assert!(imports(text, "crate::").iter().all(|used| top.contains_key(used)), "{module}");
            if source.join(module).is_dir() {
                assert_eq!(in_circles(modules(&source.join(module)), "super::"), [""; 0]);
            }
        }
    }
}

#[test]
fn transport_knows_no_route_and_the_fleet_no_http() {
    let crates = repository().join("crates");
    let transport = &modules(&crates.join("server/src"))["transport"];
    assert_eq!(imports(transport, "crate::"), BTreeSet::new());
    assert!(!transport.contains("firstlight_fleet"));
    let dependencies = fs::read_to_string(crates.join("fleet/Cargo.toml")).unwrap();
    for http in ["\naxum", "\nhttp", "\nhyper", "\nreqwest", "\nfirstlight-http"] {
        assert!(!dependencies.contains(http), "{http}");
    }
}
