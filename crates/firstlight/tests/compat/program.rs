//! Runs either the released `firstlight` or this tree's.

use std::{
    env,
    path::{Path, PathBuf},
    process::Command,
};

use firstlight_testkit::{Client, Process, binary, firstlight, repository, run};
use serde_json::Value;
use tempfile::TempDir;

const TOKEN: &str = "admin-token-of-both-programs";

/// A path that `scripts/compat` has filled.
pub fn built(variable: &str) -> PathBuf {
    env::var_os(variable)
        .unwrap_or_else(|| panic!("{variable} is not set; run scripts/compat"))
        .into()
}

#[derive(Clone)]
pub struct Program(PathBuf);

pub struct Server {
    url: String,
    _process: Process,
    _directory: TempDir,
}

impl Program {
    pub fn released() -> Self {
        Self(built("FIRSTLIGHT_RELEASED_BINARY"))
    }

    pub fn current() -> Self {
        Self(binary("firstlight"))
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.0);
        let usual = firstlight();
        command.env_clear().envs(usual.get_envs().filter_map(|(name, value)| Some((name, value?))));
        command.env("FIRSTLIGHT_ADMIN_TOKEN", TOKEN);
        command
    }

    pub fn serve(&self, database: &str) -> Server {
        let directory = tempfile::tempdir().unwrap();
        let mut command = self.command();
        command.args(["serve", "--listen=127.0.0.1:0", "--database", database]);
        let process = Process::start(command.arg("--data-dir").arg(directory.path()));
        let ready: Value = serde_json::from_str(&process.wait_for(r#""message":"ready""#)).unwrap();
        let url = format!("http://{}", ready["listen"].as_str().unwrap());
        Server { url, _process: process, _directory: directory }
    }

    /// Runs a client command that must succeed, beside a manifest `export.yaml` that has every field.
    #[track_caller]
    pub fn call(&self, server: &Server, line: &str) -> String {
        let mut command = self.command();
        command.current_dir(repository().join("crates/firstlight/tests/fixtures/format-1"));
        run(command.args(line.split(' ')).env("FIRSTLIGHT_SERVER", &server.url))
    }
}

impl Server {
    pub fn admin(&self) -> Client {
        Client::new(&self.url, None).bearer(TOKEN)
    }

    pub fn guest(&self, address: &str) -> Client {
        Client::new(&self.url, Some(address.parse().unwrap()))
    }
}

pub fn sqlite_in(directory: &Path) -> String {
    format!("sqlite:{}", directory.join("db").display())
}

/// Where `new` lacks or has changed what `old` has. It may have more members, but no more items.
pub fn losses(path: &str, old: &Value, new: &Value) -> Vec<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old
            .iter()
            .flat_map(|(key, old)| match new.get(key) {
                Some(new) => losses(&format!("{path}.{key}"), old, new),
                None => vec![format!("{path}.{key} is gone")],
            })
            .collect(),
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => (0..old.len())
            .flat_map(|at| losses(&format!("{path}[{at}]"), &old[at], &new[at]))
            .collect(),
        _ if old == new => Vec::new(),
        _ => vec![format!("{path} was {old}, and is {new}")],
    }
}

#[test]
fn a_new_member_is_no_loss_and_any_other_change_is() {
    let old = serde_json::json!({"a": [{"b": 1}], "c": null, "d": [1]});
    let new = serde_json::json!({"a": [{"b": 2, "more": 3}], "d": []});
    assert_eq!(
        losses("", &old, &new),
        [".a[0].b was 1, and is 2", ".c is gone", ".d was [1], and is []"]
    );
}
