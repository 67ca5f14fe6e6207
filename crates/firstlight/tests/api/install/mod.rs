//! Installs as the server sees them. These tests play the firmware and the installer.

mod commands;
mod erasing;
mod images;
mod journey;

use std::fs;

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_testkit::{
    Client, Reply, Server, eventually,
    kernel_packages::{deb, debian_12},
    run,
    streams::sha256,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::fixtures::netboot;

const WEB: &str = "127.0.1.1";
const MAC: &str = "52:54:00:00:00:01";
const IMAGE: &str = "the bytes of a disk";
const HOST_KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcH";

/// A server that has a tiny RAM system, and `debian.raw` under its `--file-root`.
struct Site {
    server: Server,
    files: TempDir,
}

/// A machine that has booted the RAM system.
struct Installer {
    client: Client,
    ticket: String,
}

fn profile() -> Value {
    let install = json!({"image": "debian.raw", "checksum": format!("sha256:{}", sha256(IMAGE))});
    json!({"name": "debian", "install": install})
}

fn instance() -> Value {
    json!({
        "name": "web", "addresses": [WEB], "macs": [MAC], "boot": {"profile": "debian"},
        "userdata_template": "#cloud-config\nfqdn: {{ name }}.example\n",
    })
}

impl Site {
    fn empty(flags: &[&str]) -> Self {
        let files = tempfile::tempdir().unwrap();
        fs::write(files.path().join("debian.raw"), IMAGE).unwrap();
        let server = Server::start_with(|command| {
            command.args(flags).arg("--file-root").arg(files.path());
        });
        let package = files.path().join("kernel.deb");
        fs::write(&package, deb(&debian_12())).unwrap();
        let build = ["ramdisk", "build", "--installer", "/bin/sh", "--kernel-package"];
        run(server.cli(&build).arg(package));
        Self { server, files }
    }

    /// With the machine `web`, which its manifest has armed.
    fn new() -> Self {
        let site = Self::empty(&[]);
        site.server.apply(json!({"profiles": [profile()], "instances": [instance()]}));
        site
    }

    #[track_caller]
    fn run(&self, line: &str) -> String {
        run(&mut self.server.cli(&line.split(' ').collect::<Vec<_>>()))
    }

    fn attempt(&self) -> Value {
        self.server.admin().get("/admin/v1/instances/web").json()["status"]["attempt"].clone()
    }

    fn script(&self) -> Reply {
        self.server.guest(WEB).get(&format!("/_/ipxe?arch=1&mac={MAC}"))
    }

    #[track_caller]
    fn boot(&self) -> Installer {
        Installer { client: self.server.guest(WEB), ticket: netboot(&self.server, MAC, WEB) }
    }
}

impl Installer {
    fn ask(&self) -> Reply {
        self.client.get(&format!("{}/install", self.ticket))
    }

    #[track_caller]
    fn plan(&self) -> Value {
        eventually("a plan", || Some(self.ask()).filter(|reply| reply.status != 503)).is(200).json()
    }

    fn report(&self, report: Value) -> Reply {
        self.client.send("POST", &format!("{}/report", self.ticket), report)
    }

    fn log(&self, lines: &str) -> Reply {
        self.client.send("POST", &format!("{}/log", self.ticket), lines)
    }

    /// The image that its plan names.
    #[track_caller]
    fn image(&self) -> String {
        self.client.get(path_of(self.plan()["image_url"].as_str().unwrap())).is(200).text()
    }

    /// As the installed system does, by the URL in its seed.
    #[track_caller]
    fn phone_home(&self, plan: &Value, key: &str) {
        let vendordata = seed_file(plan, "vendor-data");
        let url = vendordata.split('"').nth(1).unwrap();
        let form = url::form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("pub_key_ed25519", key), ("pub_key_rsa", "N/A")])
            .finish();
        self.client.send("POST", path_of(url), form).is(200);
    }

    #[track_caller]
    fn finish(&self) {
        let plan = self.plan();
        self.report(json!({"state": "installed"})).is(200);
        self.phone_home(&plan, HOST_KEY);
    }
}

fn path_of(url: &str) -> &str {
    let rest = url.strip_prefix("http://").unwrap();
    &rest[rest.find('/').unwrap()..]
}

fn seed_file(plan: &Value, name: &str) -> String {
    String::from_utf8(BASE64_STANDARD.decode(plan["seed"][name].as_str().unwrap()).unwrap())
        .unwrap()
}
