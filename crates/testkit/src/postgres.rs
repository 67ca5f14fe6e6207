//! A real PostgreSQL server, in a temporary directory and on a loopback address of its own.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::{fs::chown, process::CommandExt},
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU8, AtomicUsize, Ordering::Relaxed},
};

use rustix::process::{Signal, geteuid};
use tempfile::TempDir;

use crate::{Process, run};

/// PostgreSQL will not run as root.
const NOBODY: u32 = 65534;

pub struct Postgres {
    process: Process,
    pub address: SocketAddr,
    /// Of the role `firstlight`, which owns its databases and has no other privilege.
    pub password: String,
    databases: AtomicUsize,
    directory: TempDir,
}

impl Postgres {
    pub fn start() -> Self {
        static STARTED: AtomicU8 = AtomicU8::new(1);
        let directory = tempfile::tempdir().unwrap();
        if geteuid().is_root() {
            chown(directory.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        // No client calls from this address, so the port stays free during a restart.
        let ip = Ipv4Addr::new(
            127,
            77,
            std::process::id().to_le_bytes()[0],
            STARTED.fetch_add(1, Relaxed),
        );
        let address = TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap();
        run(program("initdb", directory.path()).args([
            "--pgdata=data",
            "--username=admin",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
            "--auth-local=trust",
            "--auth-host=password",
        ]));
        let process = launch(directory.path(), address);
        let password = directory.path().file_name().unwrap().to_str().unwrap().replace('.', "");
        let server = Self { process, address, password, databases: 0.into(), directory };
        server.sql(
            "postgres",
            &format!("CREATE ROLE firstlight LOGIN PASSWORD '{}'", server.password),
        );
        server
    }

    /// Makes an empty database, and returns its name.
    pub fn create_database(&self) -> String {
        let name = format!("db{}", self.databases.fetch_add(1, Relaxed));
        self.sql("postgres", &format!("CREATE DATABASE {name} OWNER firstlight"));
        name
    }

    pub fn url(&self, database: &str) -> String {
        self.url_through(self.address, database)
    }

    /// For a [`crate::Relay`] at that address.
    pub fn url_through(&self, address: SocketAddr, database: &str) -> String {
        format!("postgres://firstlight:{}@{address}/{database}", self.password)
    }

    /// Where `postgresql.conf` is.
    pub fn data_dir(&self) -> PathBuf {
        self.directory.path().join("data")
    }

    /// A client program, such as `psql` or `pg_dump`, as the superuser.
    pub fn client(&self, name: &str, database: &str) -> Command {
        let mut command = program(name, self.directory.path());
        command.env("PGHOST", self.directory.path()).env("PGPORT", self.address.port().to_string());
        command.env("PGUSER", "admin").env("PGDATABASE", database);
        command
    }

    /// Runs statements as the superuser, and returns their rows.
    #[track_caller]
    pub fn sql(&self, database: &str, sql: &str) -> String {
        run(self.client("psql", database).args(["-XqAt", "-c", sql])).trim_end().to_owned()
    }

    /// Runs a script of `psql`'s, such as a dump.
    #[track_caller]
    pub fn restore(&self, database: &str, script: &str) {
        let path = self.directory.path().join("script.sql");
        fs::write(&path, script).unwrap();
        run(self.client("psql", database).args(["-Xq1", "-vON_ERROR_STOP=1", "-f"]).arg(path));
    }

    /// Stops without a checkpoint, as a crash does.
    pub fn crash(&mut self) {
        self.process.signal(Signal::QUIT);
        self.process.wait();
    }

    /// Starts again after [`Self::crash`].
    pub fn recover(&mut self) {
        self.process = launch(self.directory.path(), self.address);
    }
}

/// SIGKILL would leave its shared memory behind.
impl Drop for Postgres {
    fn drop(&mut self) {
        if self.data_dir().join("postmaster.pid").exists() {
            self.crash();
        }
    }
}

fn launch(directory: &Path, address: SocketAddr) -> Process {
    let mut postgres = program("postgres", directory);
    postgres.args([
        "-D",
        "data",
        "-h",
        &address.ip().to_string(),
        "-p",
        &address.port().to_string(),
    ]);
    // Only the server is ever crashed, never the machine, so the page cache is durable enough.
    postgres.arg("-k").arg(directory).args(["--fsync=off", "--shared_buffers=16MB"]);
    let process = Process::start(&mut postgres);
    process.wait_for("ready to accept");
    process
}

/// Debian keeps each version's programs out of the PATH.
fn program(name: &str, directory: &Path) -> Command {
    let versions = fs::read_dir("/usr/lib/postgresql").expect("install Debian's `postgresql`");
    let servers = versions.map(|entry| entry.unwrap().path().join("bin"));
    let newest = servers.filter(|bin| bin.join("postgres").exists()).max();
    let mut command = Command::new(newest.expect("install Debian's `postgresql`").join(name));
    drop_root(command.env_clear().current_dir(directory));
    command
}

pub(crate) fn drop_root(command: &mut Command) -> &mut Command {
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}
