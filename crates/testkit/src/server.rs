//! `firstlight serve`, on a free port and a directory of its own.

use std::{fs, io::Write, path::Path, process::Command};

use serde_json::Value;
use tempfile::TempDir;

use crate::{Client, Process, binary, run};

/// The `firstlight` command, untouched by the settings of whoever runs the tests.
pub fn firstlight() -> Command {
    let mut command = Command::new(binary("firstlight"));
    command.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
    // Canonical's streams and key server are not ours to call.
    command.env("FIRSTLIGHT_NO_DEFAULT_SOURCE", "true").env("FIRSTLIGHT_KEYSERVER", "none");
    command
}

pub struct Server {
    pub process: Process,
    /// Such as `http://127.0.0.1:40123`.
    pub url: String,
    /// The same as `url`, unless the server has `--admin-listen`.
    pub admin_url: String,
    command: Command,
    directory: TempDir,
}

impl Server {
    /// Listens on a free loopback port, unless `args` has `--listen`.
    pub fn start(args: &[&str]) -> Self {
        Self::start_with(|command| _ = command.args(args))
    }

    pub fn start_with(configure: impl FnOnce(&mut Command)) -> Self {
        Self::start_from(firstlight(), configure)
    }

    /// Starts under a resource limit, given as to `ulimit`: `-n 128`.
    pub fn start_limited(limit: &str, args: &[&str]) -> Self {
        let mut shell = Command::new("/bin/sh");
        shell.env_clear().args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\"")]);
        shell.arg(binary("firstlight"));
        Self::start_from(shell, |command| _ = command.args(args))
    }

    fn start_from(mut command: Command, configure: impl FnOnce(&mut Command)) -> Self {
        let directory = tempfile::tempdir().unwrap();
        command.arg("serve").env("FIRSTLIGHT_LISTEN", "127.0.0.1:0");
        configure(command.env("FIRSTLIGHT_DATA_DIR", directory.path()));
        let (process, [url, admin_url]) = launch(&mut command);
        Self { process, url, admin_url, command, directory }
    }

    /// Kills the server, if it still runs, and starts it again on the same data.
    pub fn restart(&mut self) {
        self.process.kill();
        (self.process, [self.url, self.admin_url]) = launch(&mut self.command);
    }

    pub fn data_dir(&self) -> &Path {
        self.directory.path()
    }

    pub fn token(&self) -> String {
        fs::read_to_string(self.data_dir().join("admin.token")).unwrap().trim().to_owned()
    }

    pub fn admin(&self) -> Client {
        Client::new(&self.admin_url, None).bearer(&self.token())
    }

    /// A caller without credentials, at that address.
    pub fn guest(&self, address: &str) -> Client {
        Client::new(&self.url, Some(address.parse().unwrap()))
    }

    /// A client command that is pointed at this server.
    pub fn cli(&self, args: &[&str]) -> Command {
        let mut command = firstlight();
        command.args(args).env("FIRSTLIGHT_SERVER", &self.admin_url);
        command.env("FIRSTLIGHT_DATA_DIR", self.data_dir());
        command
    }

    /// Runs `firstlight apply` on this text, and returns what it prints.
    #[track_caller]
    pub fn apply(&self, manifest: impl ToString) -> String {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(manifest.to_string().as_bytes()).unwrap();
        run(self.cli(&["apply", "-f"]).arg(file.path()))
    }
}

fn launch(command: &mut Command) -> (Process, [String; 2]) {
    let process = Process::start(command);
    let ready: Value = serde_json::from_str(&process.wait_for(r#""message":"ready""#)).unwrap();
    let url = |key: &str| {
        let address = ready.get(key).unwrap_or(&ready["listen"]).as_str().unwrap();
        format!("http://{}", address.replace("0.0.0.0", "127.0.0.1").replace("[::]", "127.0.0.1"))
    };
    (process, [url("listen"), url("admin_listen")])
}
