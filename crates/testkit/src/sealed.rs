//! Runs a test where nothing that it sends can leave the machine.
//!
//! Guest software calls 169.254.169.254 whatever it is told, and on a cloud VM that address holds
//! real credentials. A DHCP server would disturb an office network.

use std::{
    env, fs,
    process::{Command, Stdio},
    thread,
};

use crate::{run, sh};

/// Holds the network namespace that the test was started from.
const OUTER_NAMESPACE: &str = "FIRSTLIGHT_TEST_OUTER_NAMESPACE";

/// Runs `test` with its own network (only loopback), mounts, host name, `/run` and process ids.
///
/// It does so by starting the calling test again, so whatever comes before this call runs twice.
pub fn sealed(test: impl FnOnce()) {
    if env::var_os(OUTER_NAMESPACE).is_some() {
        assert_sealed();
        assert_eq!(sh("ip route show table all; ip -6 route show table all"), "");
        // A kernel with tunnel drivers puts their idle fallback devices in every namespace.
        assert_eq!(sh("ip -oneline link show up"), "", "the namespace has a way out");
        sh("ip link set lo up; mount -t tmpfs tmpfs /run");
        return test();
    }
    let name = thread::current().name().unwrap().to_owned();
    let mut unshare = Command::new("unshare");
    if !rustix::process::geteuid().is_root() {
        unshare.arg("--map-root-user");
    }
    // When the first process of a PID namespace ends, the kernel ends all the others.
    unshare.args(["--net", "--mount", "--uts", "--pid", "--kill-child", "--mount-proc", "--"]);
    unshare.arg(env::current_exe().unwrap()).args(["--exact", &name, "--include-ignored"]);
    if env::args().any(|argument| argument == "--nocapture") {
        unshare.arg("--nocapture").stderr(Stdio::inherit());
    }
    let output = run(unshare.env(OUTER_NAMESPACE, network_namespace()));
    assert!(output.contains("1 passed"), "{name} did not run:\n{output}");
}

pub(crate) fn assert_sealed() {
    let outer = env::var(OUTER_NAMESPACE).expect("this must run inside `sealed`");
    assert_ne!(outer, network_namespace(), "this must run inside `sealed`");
}

fn network_namespace() -> String {
    fs::read_link("/proc/self/ns/net").unwrap().display().to_string()
}
