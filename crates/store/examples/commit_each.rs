//! The peer in the benchmark of writes: bare SQLite, syncing as the store does, once per write.
//!
//! Usage: `commit_each same-rows|least FILE SECONDS DOCUMENT`. Prints writes per second.

use std::{
    env,
    error::Error,
    net::Ipv6Addr,
    time::{Duration, Instant},
};

use firstlight_model::{Instance, JsonText};
use jiff::Timestamp;
use rusqlite::Connection;
use uuid::Uuid;

/// The least that Hollow's write needs: a document, and an address that leads to it.
const LEAST: &str = "
    CREATE TABLE documents (id BLOB UNIQUE, body BLOB);
    CREATE TABLE claims (claim TEXT PRIMARY KEY, id BLOB) WITHOUT ROWID;";
const OURS: &str = concat!(
    include_str!("../migrations/sqlite/0001.sql"),
    include_str!("../migrations/sqlite/0002.sql")
);

fn main() -> Result<(), Box<dyn Error>> {
    let [_, tables, file, seconds, document] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: commit_each same-rows|least FILE SECONDS DOCUMENT".into());
    };
    let (mut connection, has_same_rows) = (Connection::open(file)?, tables == "same-rows");
    connection.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")?;
    if !connection.table_exists(None::<&str>, "claims")? {
        connection.execute_batch(if has_same_rows { OURS } else { LEAST })?;
    }
    let metadata = Some(JsonText::new(&serde_json::from_str(document)?));
    let (hostname, tags) = Instance { metadata, ..Instance::default() }.hostname_and_tags();

    let (started, length, mut count) = (Instant::now(), Duration::from_secs(seconds.parse()?), 0);
    while started.elapsed() < length {
        let (write, id) = (connection.transaction()?, Uuid::new_v4().into_bytes());
        let address = Ipv6Addr::from(id).to_string();
        if has_same_rows {
            let now = Timestamp::now().as_microsecond();
            write
                .prepare_cached("INSERT INTO claims VALUES (?, ?, ?)")?
                .execute((now, &address, id))?;
            let change =
                "INSERT INTO changes VALUES (NULL, 0, ?1, 0, 5, ?2, ?2, '', NULL, NULL, NULL)";
            write.prepare_cached(change)?.execute((id, &address))?;
            let instance = "
                INSERT INTO instances (id, hostname, addresses, metadata, created_at, revision, macs,
                    updated_at, require_token, boot_once, boot_spent, declared_spent)
                VALUES (?, ?, ?, ?, ?, last_insert_rowid(), '', 0, 0, 0, 0, 0)";
            write.prepare_cached(instance)?.execute((
                id,
                &hostname,
                address,
                document.as_bytes(),
                now,
            ))?;
            for tag in &tags {
                write
                    .prepare_cached("INSERT INTO tags VALUES (?, ?, ?)")?
                    .execute((tag, now, id))?;
            }
        } else {
            write.prepare_cached("INSERT INTO claims VALUES (?, ?)")?.execute((&address, id))?;
            write.prepare_cached("INSERT INTO documents VALUES (?, ?)")?.execute((id, document))?;
        }
        write.commit()?;
        count += 1;
    }
    println!("{:.0}", f64::from(count) / started.elapsed().as_secs_f64());
    Ok(())
}
