//! The public items of each library crate.

use std::{collections::BTreeSet, fs, process::Command};

use firstlight_testkit::run;

use crate::{program::built, rustdoc::promises};

#[test]
#[ignore = "scripts/compat runs it"]
fn every_public_item_of_the_release_is_unchanged() {
    let current = built("FIRSTLIGHT_CURRENT_RUSTDOC");
    let mut checked = BTreeSet::new();
    let mut broken = Vec::new();
    for entry in fs::read_dir(built("FIRSTLIGHT_RELEASED_RUSTDOC")).unwrap() {
        let path = entry.unwrap().path();
        if path.extension().is_none_or(|extension| extension != "json") {
            continue;
        }
        let old = promises(&fs::read_to_string(&path).unwrap());
        let new = fs::read_to_string(current.join(path.file_name().unwrap()));
        let new = promises(&new.unwrap_or_else(|_| panic!("{} is gone", path.display())));
        broken.extend(old.difference(&new).cloned());
        checked.extend(old);
    }
    assert!(checked.iter().any(|line| line.starts_with("firstlight_store::Store::open:")));
    assert!(broken.is_empty(), "these held in the release:\n{}", broken.join("\n"));
}

const SAMPLE: &str = "
    mod hidden { pub struct Plain { pub a: u8 } }
    pub use hidden::Plain;
    pub struct Opaque { b: u8 }
    impl Opaque { pub const fn new(size: usize) -> Option<Plain> { None } }
    #[derive(Clone)] pub enum Closed { A(u16), B { c: u8 } }
    #[non_exhaustive] pub enum Open { D }
    pub trait Driver { fn on(&self); }
    pub const NAMES: [&str; 1] = [\"\"; 1];
";

fn promises_of(source: &str) -> BTreeSet<String> {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("sample.rs"), source).unwrap();
    let mut rustdoc = Command::new(std::path::Path::new(env!("CARGO")).with_file_name("rustdoc"));
    rustdoc.args(["-Zunstable-options", "--output-format=json", "--edition=2024", "sample.rs"]);
    run(rustdoc.env("RUSTC_BOOTSTRAP", "1").current_dir(&directory));
    promises(&fs::read_to_string(directory.path().join("doc/sample.json")).unwrap())
}

#[test]
#[ignore = "scripts/compat runs it"]
fn the_comparison_tells_a_break_from_an_addition() {
    let before = promises_of(SAMPLE);
    for (old, new, is_break) in [
        ("hidden", "moved", false),
        ("size: ", "length: ", false),
        ("b: u8", "b: u8, e: u8", false),
        ("{ D }", "{ D, E }", false),
        ("fn on(&self);", "fn on(&self); fn off(&self) {}", false),
        ("pub trait", "pub fn more() {} pub trait", false),
        ("pub use", "use", true),
        ("pub a: u8", "pub a: u8, pub e: u8", true),
        ("pub a: u8", "pub a: u8, e: u8", true),
        ("pub a: u8", "pub a: u32", true),
        ("b: u8", "b: std::rc::Rc<u8>", true),
        ("usize", "u64", true),
        ("Option<Plain>", "Option<Closed>", true),
        ("const fn", "fn", true),
        ("#[derive(Clone)]", "", true),
        ("A(u16)", "A(u16), E", true),
        ("A(u16)", "A(u16, u8)", true),
        ("c: u8", "c: u8, e: u8", true),
        ("fn on(&self);", "fn on(&self); fn off(&self);", true),
        ("Driver {", "Driver: Send {", true),
        ("; 1]", "; 2]", true),
    ] {
        let after = promises_of(&SAMPLE.replace(old, new));
        assert_eq!(!before.is_subset(&after), is_break, "{old} to {new}");
    }
}
