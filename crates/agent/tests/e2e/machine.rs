//! A sealed machine with no disks, no kernel parameters and no way out.

use std::{
    collections::BTreeMap, env, fs, os::unix::fs::MetadataExt, path::Path, process::Command,
};

use firstlight_testkit::{Process, sealed, sh};

pub const ROOT: &str = "/run/config";

pub struct Machine(());

/// Hides this host's disks, names and VMware tools behind stand-ins under `/run`.
pub fn machine(test: impl FnOnce(&Machine)) {
    sealed(|| {
        sh(r#"
            cd /run
            mkdir bin dev guestinfo
            for device in null urandom; do touch dev/$device; mount --bind /dev/$device dev/$device; done
            mount --rbind dev /dev
            mount -t tmpfs tmpfs /sys/class/block
            touch cmdline
            mount --bind cmdline /proc/cmdline
            printf '%s\n' '169.254.169.254 metadata.google.internal' '192.0.2.1 metaldata' \
                '192.0.2.2 metadata.packet.net' >hosts
            mount --bind hosts /etc/hosts
            printf '%s\n' '#!/bin/sh' 'exec cat "/run/guestinfo/${1#info-get }"' >bin/vmware-rpctool
            chmod +x bin/vmware-rpctool
        "#);
        rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o022));
        rustix::system::sethostname(b"unnamed").unwrap();
        test(&Machine(()));
    });
}

impl Machine {
    /// The probe timeout is set for a very busy host. Tests that wait it out set their own.
    pub fn agent(&self, args: &[&str]) -> Command {
        // `scripts/test` names the static build, which is the one that ships.
        let built_here = env!("CARGO_BIN_EXE_firstlight-agent").into();
        let mut command = Command::new(env::var_os("FIRSTLIGHT_TEST_AGENT").unwrap_or(built_here));
        command.env_clear().env("PATH", "/run/bin:/usr/bin:/bin").args(args);
        if !args.contains(&"--probe-timeout") {
            command.args(["--probe-timeout", "60"]);
        }
        command
    }

    pub fn start(&self, args: &[&str]) -> Process {
        Process::start(&mut self.agent(args))
    }

    /// Runs the agent, checks its exit status, and returns what it printed.
    #[track_caller]
    pub fn exits(&self, code: i32, args: &[&str]) -> String {
        let mut process = self.start(args);
        assert_eq!(process.wait().code(), Some(code));
        process.output()
    }

    /// Makes every address that has no server swallow packets.
    pub fn swallow_packets(&self) {
        sh("ip link add hole type veth peer name sink
            ip link set hole arp off up
            ip link set sink up
            ip address add 198.51.100.1/24 dev hole
            ip route add default dev hole");
    }

    pub fn attach_disk(&self, name: &str, image: &[u8]) {
        fs::create_dir_all(Path::new("/sys/class/block").join(name)).unwrap();
        fs::write(Path::new("/dev").join(name), image).unwrap();
    }

    pub fn hostname(&self) -> String {
        rustix::system::uname().nodename().to_string_lossy().into_owned()
    }

    pub fn read(&self, path: &str) -> Option<String> {
        fs::read_to_string(Path::new(ROOT).join(path)).ok()
    }

    /// Checks every file under the root. Each is 0644, and each directory 0755, unless a file's
    /// name here is followed by a space and its mode.
    #[track_caller]
    pub fn has_files(&self, expected: &[(&str, &str)]) {
        let mut found = BTreeMap::new();
        for path in sh(&format!("find {ROOT} -mindepth 1 -printf '%P\\n'")).lines() {
            let metadata = fs::metadata(Path::new(ROOT).join(path)).unwrap();
            let name = match (metadata.is_dir(), metadata.mode() & 0o7777) {
                (true, 0o755) => continue,
                (false, 0o644) => path.to_owned(),
                (_, mode) => format!("{path} {mode:o}"),
            };
            found.insert(name, self.read(path).unwrap_or_default());
        }
        found.remove(".firstlight-agent 600");
        let expected = expected.iter().map(|(name, text)| (name.to_string(), text.to_string()));
        assert_eq!(found, expected.collect());
    }
}
