//! What only a SQLite file can be.

use std::{fs, os::unix::fs::symlink};

use firstlight_model::Key;
use firstlight_store::{Error, Precondition, Store};
use serde_json::json;
use tempfile::TempDir;

use crate::site::specs;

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
fn a_link_is_no_way_around_the_lock() {
    let directory = tempfile::tempdir().unwrap();
    let [file, link] = ["db", "link"].map(|name| directory.path().join(name));
    symlink(&file, &link).unwrap();
    for [first, second] in [[&link, &file], [&file, &link]] {
        let _store = Store::open(first, 0).unwrap();
        assert!(matches!(Store::open(second, 0), Err(Error::Locked(_))));
    }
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

#[test]
fn a_newer_database_can_be_backed_up() {
    let (directory, _store) = open();
    let [path, copy] = ["db", "copy"].map(|name| directory.path().join(name));
    let later = "PRAGMA user_version = 99; CREATE TABLE pools AS SELECT 'lab' AS name";
    rusqlite::Connection::open(&path).unwrap().execute_batch(later).unwrap();
    firstlight_store::back_up(&path, &copy).unwrap();
    let sql = "SELECT name || user_version FROM pools, pragma_user_version";
    let copy = rusqlite::Connection::open(copy).unwrap();
    assert_eq!(copy.query_row(sql, [], |row| row.get::<_, String>(0)).unwrap(), "lab99");
}

#[tokio::test]
async fn the_tables_keep_nothing_of_a_deleted_instance() {
    let (directory, store) = open();
    let instance = json!([{"name": "a", "addresses": ["10.0.0.1"], "metadata": {"tags": ["t"]}}]);
    store.apply(Vec::new(), specs(instance), false).await.unwrap();
    let file = rusqlite::Connection::open(directory.path().join("db")).unwrap();
    let rows = || -> usize {
        let sql = "SELECT (SELECT count(*) FROM claims) + (SELECT count(*) FROM tags)";
        file.query_row(sql, [], |row| row.get(0)).unwrap()
    };
    assert_eq!(rows(), 2);
    store.delete(Key::from("a"), Precondition::None).await.unwrap();
    assert_eq!(rows(), 0);
}
