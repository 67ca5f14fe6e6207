//! `firstlight mmds`, on a socket of its own.

use std::{path::PathBuf, process::Command};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Client, Process, eventually, firstlight, sealed::assert_sealed};

pub struct Mmds {
    pub process: Process,
    pub api: Client,
    pub socket: PathBuf,
    command: Command,
    _directory: TempDir,
}

impl Mmds {
    pub fn start(args: &[&str]) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let socket = directory.path().join("api.sock");
        let mut command = firstlight();
        command.args(["mmds", "--api-sock"]).arg(&socket).args(args);
        let (process, api) = (launch(&mut command), Client::over_socket(&socket));
        Self { process, api, socket, command, _directory: directory }
    }

    /// Kills the process, if it still runs, and starts it again with the same arguments.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&mut self.command);
        self.api = Client::over_socket(&self.socket);
    }

    #[track_caller]
    pub fn put(&self, path: &str, body: Value) {
        self.api.send("PUT", path, body).is(204);
    }

    #[track_caller]
    pub fn patch(&self, path: &str, body: Value) {
        self.api.send("PATCH", path, body).is(204);
    }

    /// Gives the VM the interface `eth0` on `device`, with access and with these MMDS `settings`.
    /// Only inside `sealed`.
    #[track_caller]
    pub fn attach(&self, vm: &str, device: &str, settings: Value) {
        assert_sealed();
        let interface = json!({"iface_id": "eth0", "host_dev_name": device});
        self.put(&format!("/vms/{vm}/network-interfaces/eth0"), interface);
        self.configure(vm, settings);
    }

    #[track_caller]
    pub fn configure(&self, vm: &str, mut settings: Value) {
        settings["network_interfaces"] = json!(["eth0"]);
        self.put(&format!("/vms/{vm}/mmds/config"), settings);
    }

    /// Waits until the state of the VM's first interface starts with `state`.
    #[track_caller]
    pub fn wait_for_state(&self, vm: &str, state: &str) {
        eventually(state, || {
            let summary = self.api.get(&format!("/vms/{vm}")).json();
            summary["interfaces"][0]["state"].as_str()?.starts_with(state).then_some(())
        });
    }

    #[track_caller]
    pub fn counter(&self, vm: &str, name: &str) -> u64 {
        let api = self.api.with("accept", "application/json");
        api.get(&format!("/vms/{vm}/metrics")).json()["mmds"][name].as_u64().unwrap()
    }
}

fn launch(command: &mut Command) -> Process {
    let process = Process::start(command);
    process.wait_for(r#""message":"ready""#);
    process
}
