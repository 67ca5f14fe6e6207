//! Which provider wins, and when.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering},
    thread,
};

use firstlight_config_drive::{Format, write_iso};
use firstlight_testkit::{eventually, run};

use crate::{
    cloud::{Cloud, LINK_LOCAL},
    clouds::EC2,
    machine::machine,
};

#[test]
fn the_first_named_provider_wins_even_if_it_is_slower() {
    static MAY_ANSWER: AtomicBool = AtomicBool::new(false);
    machine(|machine| {
        let _slow = Cloud::start_with(machine, LINK_LOCAL, &EC2, |_| {
            eventually("leave to answer", || MAY_ANSWER.load(Ordering::SeqCst).then_some(()));
            None
        });
        let _fast = Cloud::start(machine, "192.0.2.1", &[("/get/meta/hostname", "fast")]);
        let mut agent = machine.start(&["-v", "file=/run/none", "aws", "metaldata"]);
        agent.wait_for("GET http://metaldata/get/user");
        MAY_ANSWER.store(true, Ordering::SeqCst);
        assert!(agent.wait().success());
        assert_eq!(machine.read("provider").unwrap(), "AWS");

        machine.exits(0, &["metaldata", "aws"]);
        machine.has_files(&[("provider", "metaldata"), ("hostname", "fast")]);
    });
}

/// A probe that had to time out would outlast the test.
#[test]
fn with_none_named_nobody_waits_for_silent_clouds() {
    machine(|machine| {
        machine.swallow_packets();
        let _last = Cloud::start(machine, "192.0.2.1", &[("/get/meta/hostname", "last")]);
        machine.exits(0, &["--probe-timeout", "1h"]);
        assert_eq!(machine.read("provider").unwrap(), "metaldata");

        machine.attach_disk("vdb", &write_iso(Format::LinuxKit, &[("config", "data")]).unwrap());
        machine.exits(0, &["--probe-timeout", "1h"]);
        machine.has_files(&[("provider", "CDROM /dev/vdb"), ("userdata", "data")]);
    });
}

#[test]
fn silent_providers_give_way_after_the_probe_timeout() {
    machine(|machine| {
        machine.swallow_packets();
        fs::write("/run/data", "data").unwrap();
        machine.exits(0, &["aws", "gcp", "scaleway", "file=/run/data", "--probe-timeout", "0.2"]);
        assert_eq!(machine.read("provider").unwrap(), "/run/data");
    });
}

#[test]
fn it_waits_for_a_late_network() {
    machine(|machine| {
        let mut agent = machine.start(&["-v", "--timeout", "1h"]);
        agent.wait_for("aws: http://169.254.169.254/latest/meta-data/hostname: Network is unreach");
        let _cloud = Cloud::start(machine, LINK_LOCAL, &EC2);
        assert!(agent.wait().success());
        assert_eq!(machine.read("provider").unwrap(), "AWS");
    });
}

#[test]
fn no_source_is_a_failure_only_if_one_is_required() {
    machine(|machine| {
        let output = machine.exits(0, &["--timeout", "0.2"]);
        assert!(output.ends_with("No metadata/userdata found. Bye\n"), "{output}");
        machine.exits(1, &["file=/run/none", "cdrom", "--timeout", "1h", "--required"]);
        machine.has_files(&[]);
        assert_eq!(machine.hostname(), "unnamed");
    });
}

#[test]
fn the_kernel_cmdline_names_the_server_and_its_ticket_is_never_logged() {
    machine(|machine| {
        let _other_cloud = Cloud::start(machine, LINK_LOCAL, &EC2);
        fs::write("/run/cmdline", "quiet firstlight.url=http://192.0.2.9/t/s3cret ro\n").unwrap();
        let mut agent = machine.start(&["-v", "--timeout", "1h"]);
        agent.wait_for("firstlight: http://192.0.2.9/t/TICKET/metadata");
        let metadata = r#"{"hostname":"web-1"}"#;
        let _server = Cloud::start(machine, "192.0.2.9", &[("/t/s3cret/metadata", metadata)]);
        assert!(agent.wait().success());
        assert_eq!(machine.read("provider").unwrap(), "Firstlight");
        assert_eq!(machine.hostname(), "web-1");
        assert!(!agent.output().contains("s3cret"));
    });
}

#[test]
fn a_proxy_is_used_only_for_routed_addresses() {
    machine(|machine| {
        let proxy = Cloud::start(machine, "192.0.2.8", &[]);
        let _clouds = [LINK_LOCAL, "192.0.2.9"].map(|address| Cloud::start(machine, address, &EC2));
        let agent = |args: &[&str]| {
            let mut agent = machine.agent(&[args, &["--timeout", "0"]].concat());
            let names = ["http_proxy", "HTTP_PROXY", "https_proxy", "ALL_PROXY"];
            agent.envs(names.map(|name| (name, "http://192.0.2.8:80")));
            agent
        };
        let routed = ["aws", "--endpoint", "http://192.0.2.9"];
        run(&mut agent(&["gcp", "metaldata", "scaleway", "aws", "--required"]));
        run(agent(&routed).arg("--required").env("no_proxy", "192.0.2.9"));
        assert!(proxy.requests("").is_empty());
        run(&mut agent(&routed));
        assert!(!proxy.requests("CONNECT 192.0.2.9").is_empty());
    });
}

#[test]
fn agents_that_run_at_once_leave_one_whole_tree() {
    machine(|machine| {
        thread::scope(|scope| {
            for name in ["a", "b", "c", "d"] {
                let tree =
                    format!(r#"{{"{name}/1":{{"content":""}},"{name}/2":{{"content":""}}}}"#);
                fs::write(format!("/run/{name}"), tree).unwrap();
                scope.spawn(move || machine.exits(0, &[&format!("file=/run/{name}")]));
            }
        });
        let provider = machine.read("provider").unwrap();
        let (name, userdata) = (&provider[5..], fs::read_to_string(&provider).unwrap());
        machine.has_files(&[
            ("provider", &provider),
            ("userdata", &userdata),
            (&format!("{name}/1"), ""),
            (&format!("{name}/2"), ""),
        ]);
    });
}
