//! Emulated machines install Debian's packages as a cloud image, and are logged in to. The journey
//! that every run takes is the lab's, in `lab/install.rs`.

mod failures;
mod handover;
mod journeys;
mod standalone;

use std::{
    env, fs,
    os::unix::fs::symlink,
    path::{Path, PathBuf},
    process::Command,
};

use firstlight_testkit::{
    CloudImage, Process, Server, SshKey, cached, firstlight,
    machine::{Boot, Firmware, Machine},
    run, sh,
};
use serde_json::{Value, json};

use crate::{
    netboot::lab::{dnsmasq, lab},
    ramdisk::mirror,
};

pub const MAC: &str = "52:54:00:12:34:56";
pub const ADDRESS: &str = "10.9.0.150";
pub const DISK_SIZE: u64 = 2 << 30;
/// On a busy host the kernel would miss an emulated timer's ticks, and panic.
pub const CMDLINE: &str = "no_timer_check";
pub const KNOWN_HOSTS: &str = "/run/known_hosts";

/// A boot network with another DHCP server on it, a cloud image, and a key to log in with.
pub struct Site {
    pub image: CloudImage,
    pub key: SshKey,
    /// Holds the kernel of Debian's archive. A server puts its own program in the RAM system.
    ramdisk: PathBuf,
    dnsmasq: Option<Process>,
}

pub fn with_site(test: impl FnOnce(Site)) {
    let image = CloudImage::build();
    let ramdisk = cached("ramdisk", |directory| {
        let mut command = online(firstlight());
        run(command.args(["ramdisk", "build", "--mirror", &mirror(), "--data-dir"]).arg(directory));
    });
    lab(|| {
        sh("ip tuntap add tap0 mode tap; ip link set tap0 master br0 up");
        let dnsmasq = Some(dnsmasq(&[&format!("--dhcp-host={MAC},{ADDRESS}")]));
        test(Site { image, key: SshKey::generate(), ramdisk: ramdisk.join("ramdisk"), dnsmasq });
    });
}

/// For a command that must reach Debian's archive.
fn online(mut command: Command) -> Command {
    command.envs(env::vars().filter(|(name, _)| name.to_lowercase().ends_with("_proxy")));
    command
}

pub fn machine(firmware: Firmware) -> Machine {
    Machine::new(firmware).nic("tap0", MAC)
}

/// Waits for a line of the installer's, and fails as soon as that does.
#[track_caller]
pub fn installer_says(boot: &mut Boot, words: &str) -> String {
    let line = boot.wait_for_any(&[words, "firstlight: FAILED", "firstlight: Stopped"]).text;
    assert!(line.contains(words), "{line}");
    line
}

/// Waits until cloud-init has ended, and so has phoned home if it is to.
#[track_caller]
pub fn wait_for_cloud_init(boot: &mut Boot) {
    let line = boot.wait_for("Datasource DataSource").text;
    assert!(line.contains("DataSourceNoCloud"), "{line}");
}

impl Site {
    pub fn serve_flags(&self) -> String {
        let root = self.image.directory();
        format!("--listen 0.0.0.0:8000 --netboot br0 --dhcp-no-bind --file-root {}", root.display())
    }

    pub fn serve(&self) -> Server {
        let server = Server::start(&self.serve_flags().split(' ').collect::<Vec<_>>());
        self.lend_ramdisk(server.data_dir());
        server
    }

    /// The lab has no way out, so a server there cannot fetch the kernel itself.
    pub fn lend_ramdisk(&self, data_dir: &Path) {
        symlink(&self.ramdisk, data_dir.join("ramdisk")).unwrap();
    }

    /// A server with the machine `web-1`, which is not armed, and the profile `debian`.
    fn serve_image(&self, image: &str, hints: Value) -> Server {
        let server = self.serve();
        let install = json!({"image": image, "checksum": "SHA512SUMS", "disk": hints});
        server.apply(json!({
            "profiles": [{"name": "debian", "install": install, "cmdline": CMDLINE}],
            "instances": [{"name": "web-1", "macs": [MAC], "metadata": {"ssh_keys": [self.key.public()]}}],
        }));
        server
    }

    /// Logs in with no question asked, by the keys that `known-hosts` has printed.
    #[track_caller]
    pub fn ssh(&self, script: &str) -> String {
        self.key.run(&format!("debian@{ADDRESS}"), Path::new(KNOWN_HOSTS), script)
    }
}

/// Starts `firstlight install web-1`, and waits until it has armed the machine.
fn install(server: &Server, flags: &[&str]) -> Process {
    let command =
        Process::start(server.cli(&["install", "web-1", "--profile", "debian"]).args(flags));
    command.wait_for("from the network now");
    command
}

fn trust_reported_keys(server: &Server) {
    fs::write(KNOWN_HOSTS, run(&mut server.cli(&["known-hosts"]))).unwrap();
}
