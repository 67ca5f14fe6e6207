//! Logins with OpenSSH's client, which reads none of this user's keys, hosts or settings.

use std::{
    fs,
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    thread,
    time::{Duration, Instant},
};

use tempfile::TempDir;

use crate::{run, sealed::assert_sealed};

/// Only a failing test waits this long. One login to an emulated machine can take 20 seconds.
const TIMEOUT: Duration = Duration::from_secs(300);

/// What `ssh` exits with when the fault is its own, and not the remote command's.
const SSH_FAILED: i32 = 255;

/// A new key pair.
pub struct SshKey {
    directory: TempDir,
}

impl SshKey {
    pub fn generate() -> Self {
        let key = Self { directory: TempDir::new().unwrap() };
        let mut keygen = Command::new("ssh-keygen");
        run(keygen
            .args(["-q", "-t", "ed25519", "-N", "", "-C", "test", "-f"])
            .arg(key.private_file()));
        key
    }

    pub fn private_file(&self) -> PathBuf {
        self.directory.path().join("id")
    }

    pub fn public_file(&self) -> PathBuf {
        self.directory.path().join("id.pub")
    }

    /// A line for `authorized_keys`.
    pub fn public(&self) -> String {
        fs::read_to_string(self.public_file()).unwrap().trim().to_owned()
    }

    /// Runs `script` at `destination`, such as `debian@192.0.2.10`, and returns what it prints. It
    /// waits for the server to let it in, but fails at once if `known_hosts` does not vouch for it.
    #[track_caller]
    pub fn run(&self, destination: &str, known_hosts: &Path, script: &str) -> String {
        let deadline = Instant::now() + TIMEOUT;
        loop {
            let output = self.try_once(destination, known_hosts, script);
            let errors = String::from_utf8_lossy(&output.stderr);
            if output.status.success() {
                return String::from_utf8_lossy(&output.stdout).into_owned();
            }
            let may_be_booting = output.status.code() == Some(SSH_FAILED)
                && !errors.contains("Host key verification failed");
            assert!(
                may_be_booting && Instant::now() < deadline,
                "ssh {destination} {script:?}: {}\n{errors}",
                output.status
            );
            thread::sleep(Duration::from_secs(1));
        }
    }

    /// One login, whatever comes of it. Only inside `sealed`.
    pub fn try_once(&self, destination: &str, known_hosts: &Path, script: &str) -> Output {
        assert_sealed();
        let mut ssh = Command::new("ssh");
        ssh.args(["-F", "none", "-i"]).arg(self.private_file());
        for option in [
            &format!("UserKnownHostsFile=\"{}\"", known_hosts.display()),
            "GlobalKnownHostsFile=/dev/null",
            "StrictHostKeyChecking=yes",
            "UpdateHostKeys=no",
            "BatchMode=yes",
            "IdentitiesOnly=yes",
            "IdentityAgent=none",
            "ConnectTimeout=60",
            "ServerAliveInterval=30",
            // The default, a post-quantum one, costs an emulated server seconds.
            "KexAlgorithms=curve25519-sha256",
        ] {
            ssh.args(["-o", option]);
        }
        ssh.args([destination, script]).stdin(Stdio::null());
        ssh.output().expect("ssh (Debian: openssh-client) is installed")
    }
}
