//! What only a SQLite file can be.

use std::fs;

use firstlight_store::{Error, Store};
use tempfile::TempDir;

fn open() -> (TempDir, Store) {
    let directory = tempfile::tempdir().unwrap();
    let store = Store::open(&directory.path().join("db"), 0).unwrap();
    (directory, store)
}

#[test]
fn a_database_in_use_is_refused() {
    let (directory, _store) = open();
    assert!(matches!(Store::open(&directory.path().join("db"), 0), Err(Error::Locked(_))));
}

#[test]
fn a_newer_or_foreign_database_is_refused_untouched() {
    for (edit, message) in [("user_version = 99", "newer"), ("application_id = 7", "other program")]
    {
        let (directory, store) = open();
        drop(store);
        let path = directory.path().join("db");
        rusqlite::Connection::open(&path)
            .unwrap()
            .execute_batch(&format!("PRAGMA {edit}"))
            .unwrap();
        let before = fs::read(&path).unwrap();
        assert!(Store::open(&path, 0).err().unwrap().to_string().contains(message));
        assert_eq!(fs::read(&path).unwrap(), before);
    }
}
