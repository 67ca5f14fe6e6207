//! The peer in the benchmark of writes: bare SQLite, syncing as the store does, once per write.
//!
//! Usage: `commit_each FILE SECONDS DOCUMENT`. Prints writes per second.

use std::{
    env,
    error::Error,
    time::{Duration, Instant},
};

use uuid::Uuid;

fn main() -> Result<(), Box<dyn Error>> {
    let [_, file, seconds, document] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: commit_each FILE SECONDS DOCUMENT".into());
    };
    let mut connection = rusqlite::Connection::open(file)?;
    // The least that Hollow's write needs: a document, and an address that leads to it.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
         CREATE TABLE IF NOT EXISTS documents (id BLOB UNIQUE, body BLOB);
         CREATE TABLE IF NOT EXISTS addresses (address BLOB PRIMARY KEY, id BLOB) WITHOUT ROWID;",
    )?;
    let (started, length, mut count) = (Instant::now(), Duration::from_secs(seconds.parse()?), 0);
    while started.elapsed() < length {
        let (transaction, id) = (connection.transaction()?, Uuid::new_v4().into_bytes());
        transaction
            .prepare_cached("INSERT INTO documents VALUES (?, ?)")?
            .execute((id, document))?;
        transaction.prepare_cached("INSERT INTO addresses VALUES (?1, ?1)")?.execute([id])?;
        transaction.commit()?;
        count += 1;
    }
    println!("{:.0}", f64::from(count) / started.elapsed().as_secs_f64());
    Ok(())
}
