//! `--watch`, by long poll and by polling.

use std::fs;

use axum::response::IntoResponse;
use firstlight_testkit::eventually;
use parking_lot::Mutex;
use serde_json::json;

use crate::{
    cloud::{Cloud, LINK_LOCAL, demand_token, reply},
    clouds::EC2,
    machine::{Machine, machine},
};

pub const RECORD_KEYS: &str = "cat $FIRSTLIGHT_ROOT/ssh/authorized_keys >>/run/seen";

/// Waits until [`RECORD_KEYS`] has recorded just this.
#[track_caller]
pub fn has_recorded(_: &Machine, keys: &str) {
    eventually(keys, || fs::read_to_string("/run/seen").ok().filter(|seen| seen == keys));
}

fn store(key: &str) -> String {
    json!({"ssh_keys": [key]}).to_string()
}

#[test]
fn a_long_poll_brings_each_change_without_waiting_for_the_interval() {
    static KEY: Mutex<&str> = Mutex::new("one");
    machine(|machine| {
        let cloud = Cloud::start_with(machine, LINK_LOCAL, &[], |request| {
            let is_stale = || !request.line.contains(&format!("&last_etag={}&", KEY.lock()));
            eventually("a change", || is_stale().then_some(()));
            let key = *KEY.lock();
            demand_token("x-metadata", request)
                .or_else(|| Some(([("etag", format!("\"{key}\""))], store(key)).into_response()))
        });
        let _agent =
            machine.start(&["mmds", "--watch", "--interval=1h", "--on-change", RECORD_KEYS]);
        let held = |key| cloud.requests(&format!("GET /?wait_for_change=true&last_etag={key}&"));
        eventually("a long poll", || held("one").pop());
        *KEY.lock() = "two";
        eventually("a long poll", || held("two").pop());
        has_recorded(machine, "one\ntwo\n");
        assert_eq!(held("one").len(), 1);
    });
}

#[test]
fn firecracker_is_polled_once_its_store_is_filled() {
    machine(|machine| {
        let cloud = Cloud::start(machine, LINK_LOCAL, &[("/", "null")]);
        let args = ["-v", "mmds", "--timeout=1h", "--watch", "--interval=20ms"];
        let agent = machine.start(&[&args[..], &["--on-change", RECORD_KEYS]].concat());
        agent.wait_for("is empty");
        cloud.set("/", Some(&store("one")));
        has_recorded(machine, "one\n");
        cloud.set("/", Some(&store("two")));
        has_recorded(machine, "one\ntwo\n");
    });
}

#[test]
fn files_outlast_an_outage_and_an_expired_token() {
    static TOKEN: Mutex<&str> = Mutex::new("first");
    machine(|machine| {
        let start = || {
            Cloud::start_with(machine, LINK_LOCAL, &EC2, |request| match *TOKEN.lock() {
                token if request.line.starts_with("PUT") => reply(200, token),
                token => {
                    reply(401, "").filter(|_| request.header("x-aws-ec2-metadata-token") != token)
                }
            })
        };
        let cloud = start();
        let agent = machine.start(&["aws", "--watch", "--interval=20ms"]);
        agent.wait_for("Set hostname");
        drop(cloud);
        agent.wait_for("Connection refused");
        assert!(machine.read("ssh/authorized_keys").is_some());

        *TOKEN.lock() = "second";
        let cloud = start();
        cloud.set("/latest/meta-data/public-keys/", Some(""));
        eventually("the key's removal", || {
            machine.read("ssh/authorized_keys").is_none().then_some(())
        });
        cloud.set("/latest/meta-data/hostname", Some("renamed"));
        agent.wait_for("Set hostname to: renamed");
    });
}

#[test]
fn a_command_that_fails_is_run_again() {
    machine(|machine| {
        fs::write("/run/data", r#"{"ssh/authorized_keys": {"content": "one"}}"#).unwrap();
        let command = format!("test -e /run/ready && {RECORD_KEYS}");
        let args = ["file=/run/data", "--watch", "--interval=20ms", "--on-change", &command];
        let agent = machine.start(&args);
        agent.wait_for("command failed");
        fs::write("/run/ready", "").unwrap();
        has_recorded(machine, "one");
    });
}
