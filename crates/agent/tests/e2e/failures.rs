//! Bad arguments, bad replies and bad trees.

use std::{
    fs, io,
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use axum::{body::Body, response::IntoResponse};
use futures_util::stream;
use serde_json::json;

use crate::{
    cloud::{Cloud, LINK_LOCAL, reply},
    clouds::EC2,
    machine::machine,
};

#[test]
fn bad_arguments_exit_as_in_linuxkit() {
    machine(|machine| {
        for (code, args, message) in [
            (1, &["azure"][..], "unknown provider `azure`; the providers are aws, "),
            (1, &["file="], "`file=` needs a value"),
            (1, &["firstlight=boot.example"], "firstlight=: expected a URL"),
            (1, &["cdrom", "--root", "/dev/null/x"], "cannot create /dev/null/x"),
            (1, &["--ca-file", "/run/hosts"], "it holds no PEM certificate"),
            (1, &["file=/run"], "/run: Is a directory"),
            (2, &["-x"], "unexpected argument"),
            (2, &["--timeout", "soon"], "expected a time"),
        ] {
            let output = machine.exits(code, args);
            assert!(output.contains(message), "{output}");
        }
    });
}

#[test]
fn a_source_that_fails_half_way_changes_nothing_and_has_no_stand_in() {
    static FAILURES: AtomicU32 = AtomicU32::new(0);
    machine(|machine| {
        let cloud = Cloud::start_with(machine, LINK_LOCAL, &EC2, |request| {
            let spend = |left: u32| left.checked_sub(1);
            let fails = request.line.ends_with("openssh-key")
                && FAILURES.fetch_update(Ordering::SeqCst, Ordering::SeqCst, spend).is_ok();
            reply(503, "").filter(|_| fails)
        });
        FAILURES.store(2, Ordering::SeqCst);
        machine.exits(0, &["aws", "--timeout", "1h"]);

        FAILURES.store(u32::MAX, Ordering::SeqCst);
        cloud.set("/latest/user-data", Some("new"));
        let output = machine.exits(1, &["aws", "file=/run/hosts", "--timeout", "0.2"]);
        assert!(output.contains("openssh-key: 503 Service Unavailable"), "{output}");
        assert_eq!(machine.read("ssh/authorized_keys").unwrap(), "ssh-ed25519 AAAA one");
        assert_eq!(machine.read("userdata").unwrap(), "#!/bin/sh\n");
    });
}

#[test]
fn an_endless_reply_is_an_error_whether_fast_or_slow() {
    machine(|machine| {
        for (address, chunk, pause, probe_timeout, message) in [
            ("192.0.2.8", 1 << 16, 0, "60", "over the limit of 16 MiB"),
            ("192.0.2.9", 1, 20, "0.2", "timeout"),
        ] {
            let values = [("/conf", "HOSTNAME=a"), EC2[0]];
            let _cloud = Cloud::start_with(machine, address, &values, move |request| {
                let endless = stream::unfold((), move |()| async move {
                    tokio::time::sleep(Duration::from_millis(pause)).await;
                    Some((io::Result::Ok(vec![b'x'; chunk]), ()))
                });
                request.line.contains("/user").then(|| Body::from_stream(endless).into_response())
            });
            for provider in ["aws", "scaleway"] {
                let endpoint = format!("--endpoint=http://{address}");
                let args = [provider, &endpoint, "--timeout=1", "--probe-timeout", probe_timeout];
                let output = machine.exits(1, &args);
                assert!(output.contains(message), "{output}");
            }
        }
        assert!(machine.exits(1, &["file=/dev/urandom"]).contains("over the limit of 16 MiB"));
        machine.has_files(&[]);
    });
}

#[test]
fn a_bad_entry_fails_the_run_but_spares_its_siblings() {
    machine(|machine| {
        let tree = r#"{"../escaped":{"content":""},"both":{"content":"","entries":{}},
            "d":{"entries":{"good":{"content":"x"},"neither":{}}}}"#;
        fs::write("/run/data", tree).unwrap();
        let output = machine.exits(1, &["file=/run/data"]);
        for entry in ["`../escaped`: a name cannot", "`both`: has both", "`d/neither`: has neither"]
        {
            assert!(output.contains(entry), "{output}");
        }
        machine.has_files(&[("provider", "/run/data"), ("userdata", tree), ("d/good", "x")]);
        assert!(!fs::exists("/run/escaped").unwrap());
    });
}

#[test]
fn controls_in_a_clouds_text_are_escaped_in_the_log() {
    machine(|machine| {
        let text = "a\u{1b}[2J\u{9b}2J\u{202e}\u{2066}\u{2028}b";
        let escaped = r"a\u{1b}[2J\u{9b}2J\u{202e}\u{2066}\u{2028}b";
        let tree = json!({text: {}, "good": {"content": ""}}).to_string();
        let refusal = json!({"message": text}).to_string();
        let values = [
            ("/v1/hostname", text),
            ("/metadata/v1/hostname", "a"),
            ("/metadata/v1/user-data", &tree),
        ];
        let _cloud = Cloud::start_with(machine, LINK_LOCAL, &values, move |request| {
            reply(403, &refusal).filter(|_| request.line == "GET /metadata")
        });
        for provider in ["vultr", "digitalocean", "firstlight"] {
            let output = machine.exits(1, &["-v", provider]);
            assert!(output.contains(escaped) && output.is_ascii(), "{output:?}");
            assert!(!output.contains('\u{1b}'), "{output:?}");
        }
    });
}

#[test]
fn a_log_that_nobody_reads_stops_nothing() {
    machine(|machine| {
        let _cloud = Cloud::start(machine, LINK_LOCAL, &EC2);
        let (reader, writer) = io::pipe().unwrap();
        drop(reader);
        let mut agent = machine.agent(&["-v", "aws"]);
        let status = agent.stdout(writer.try_clone().unwrap()).stderr(writer).status().unwrap();
        assert!(status.success());
        assert_eq!(machine.hostname(), "ip-10-0-0-5.ec2.internal");
    });
}

#[test]
fn nobody_phones_home_after_a_failure() {
    machine(|machine| {
        let server = Cloud::start(machine, "192.0.2.9", &[("/metadata", "{}")]);
        let args = ["firstlight=http://192.0.2.9", "--phone-home", "--on-change"];
        let output = machine.exits(1, &[&args[..], &["exit 3"]].concat());
        assert!(output.contains("--on-change command failed with exit status: 3"), "{output}");
        assert!(server.requests("POST").is_empty());

        let output = machine.exits(1, &[&args[..], &["true"]].concat());
        assert!(output.contains("cannot phone home"), "{output}");
    });
}
