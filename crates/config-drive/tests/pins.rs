//! The `hadris` crates are release candidates, and ask for each other by version ranges.

#![allow(clippy::unwrap_used)]

use toml::Table;

#[test]
fn every_hadris_crate_in_the_lock_file_is_pinned_to_that_version() {
    let lock: Table = include_str!("../../../Cargo.lock").parse().unwrap();
    let manifest: Table = include_str!("../Cargo.toml").parse().unwrap();
    let tables = [&manifest["dependencies"], &manifest["target"]["cfg(any())"]["dependencies"]];

    let mut packages = lock["package"].as_array().unwrap().clone();
    packages.retain(|package| package["name"].as_str().unwrap().starts_with("hadris"));
    assert!(!packages.is_empty());
    for package in packages {
        let name = package["name"].as_str().unwrap();
        let dependency = tables.iter().find_map(|table| table.get(name));
        let dependency = dependency.unwrap_or_else(|| panic!("{name} is not pinned"));
        let requirement = dependency.get("version").unwrap_or(dependency).as_str().unwrap();
        assert_eq!(requirement, format!("={}", package["version"].as_str().unwrap()), "{name}");
    }
}
