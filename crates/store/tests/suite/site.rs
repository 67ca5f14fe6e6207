//! An empty database of either engine.

use std::sync::{Arc, Weak};

use firstlight_model::{InstanceSpec, Limits};
use firstlight_store::{Location, Options, Store};
use firstlight_testkit::Postgres;
use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

/// Makes a test for each engine of each `async fn(Engine)`.
macro_rules! on_both_engines {
    ($($test:ident),* $(,)?) => {
        mod sqlite {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $test() {
                super::$test(super::Engine::Sqlite).await;
            }
        )*}
        #[cfg(feature = "e2e")]
        mod postgres {$(
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn $test() {
                super::$test(super::Engine::Postgres).await;
            }
        )*}
    };
}
pub(crate) use on_both_engines;

pub struct Site {
    location: Location,
    _directory: TempDir,
    /// With the name of our database there.
    server: Option<(Arc<Postgres>, String)>,
}

impl Site {
    pub fn new(engine: Engine) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let server = (engine == Engine::Postgres).then(shared_server).map(|server| {
            let database = server.create_database();
            (server, database)
        });
        let location = match &server {
            Some((server, database)) => server.url(database).parse().unwrap(),
            None => Location::Sqlite(directory.path().join("db")),
        };
        Self { location, _directory: directory, server }
    }

    /// Runs statements as another program would.
    pub fn execute(&self, sql: &str) {
        match &self.server {
            Some(_) => _ = self.on_postgres(sql),
            None => self.sqlite().execute_batch(sql).unwrap(),
        }
    }

    /// The one text value that a query gives.
    pub fn text(&self, sql: &str) -> String {
        match &self.server {
            Some(_) => self.on_postgres(sql),
            None => self.sqlite().query_row(sql, [], |row| row.get(0)).unwrap(),
        }
    }

    fn on_postgres(&self, sql: &str) -> String {
        let (server, database) = self.server.as_ref().unwrap();
        server.sql(database, &format!("SET search_path = firstlight; {sql}"))
    }

    fn sqlite(&self) -> rusqlite::Connection {
        rusqlite::Connection::open(self.location.to_string()).unwrap()
    }

    pub async fn open(&self, cache_size: usize) -> Store {
        let options = Options { cache_size, ..Options::default() };
        Store::open_at(self.location.clone(), options).await.unwrap()
    }
}

pub async fn open(engine: Engine, cache_size: usize) -> (Site, Store) {
    let site = Site::new(engine);
    let store = site.open(cache_size).await;
    (site, store)
}

/// Stops with the last test that uses it, since a static is never dropped.
fn shared_server() -> Arc<Postgres> {
    static SERVER: Mutex<Weak<Postgres>> = Mutex::new(Weak::new());
    let mut shared = SERVER.lock();
    let server = shared.upgrade().unwrap_or_else(|| Postgres::start().into());
    *shared = Arc::downgrade(&server);
    server
}

pub fn specs(instances: Value) -> Vec<InstanceSpec> {
    let read = |value| InstanceSpec::from_json(value, &Limits::default()).unwrap();
    instances.as_array().unwrap().iter().map(read).collect()
}
