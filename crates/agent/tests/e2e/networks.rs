//! Slow and busy services, missing DNS, and machines that have only IPv6.

use std::{
    fs,
    net::UdpSocket,
    sync::atomic::{AtomicU32, Ordering},
    thread,
    time::Duration,
};

use firstlight_testkit::sh;

use crate::{
    cloud::{Cloud, LINK_LOCAL, demand_token, reply},
    clouds::EC2,
    machine::machine,
};

const GCP: [(&str, &str); 1] = [("/computeMetadata/v1/instance/hostname", "vm")];

/// Only the probes and the token are slow, which keeps the test short.
#[test]
fn a_service_that_is_slower_than_the_probe_timeout_is_read_on_a_later_try() {
    machine(|machine| {
        for (address, provider, needs_token) in [
            ("192.0.2.7", "aws", false),
            ("192.0.2.8", "aws", true),
            ("192.0.2.9", "openstack", false),
        ] {
            let _cloud = Cloud::start_with(machine, address, &EC2, move |request| {
                if ["/token", "/hostname", ".json"].iter().any(|end| request.line.ends_with(end)) {
                    thread::sleep(Duration::from_millis(600));
                }
                demand_token("x-aws-ec2-metadata", request).filter(|_| needs_token)
            });
            let endpoint = format!("--endpoint=http://{address}");
            let args =
                [provider, &endpoint, "--required", "--timeout=30", "--probe-timeout", "0.5"];
            machine.exits(0, &args);
        }
    });
}

#[test]
fn the_wait_for_a_token_is_not_taken_from_the_first_reply() {
    machine(|machine| {
        let _cloud = Cloud::start_with(machine, LINK_LOCAL, &EC2, |request| {
            if request.line.ends_with("/token") || request.line.ends_with("/hostname") {
                thread::sleep(Duration::from_millis(3100));
            }
            None
        });
        machine.exits(0, &["aws", "--required", "--timeout=0", "--probe-timeout", "6"]);
    });
}

#[test]
fn a_throttled_token_is_asked_for_again() {
    static REQUESTS: AtomicU32 = AtomicU32::new(0);
    machine(|machine| {
        let _cloud = Cloud::start_with(machine, LINK_LOCAL, &EC2, |request| {
            if request.line.starts_with("PUT") && REQUESTS.fetch_add(1, Ordering::SeqCst) < 8 {
                return reply(429, "");
            }
            demand_token("x-aws-ec2-metadata", request)
        });
        machine.exits(0, &["aws", "--required", "--timeout=1h"]);
    });
}

#[test]
fn gcp_is_read_at_its_address_when_its_name_does_not_resolve() {
    machine(|machine| {
        let _cloud = Cloud::start(machine, LINK_LOCAL, &GCP);
        sh("cd /run; : >hosts; echo 'nameserver 127.0.0.1' >resolv.conf
            mount --bind resolv.conf /etc/resolv.conf");
        let configures = |args: &[&str]| {
            _ = fs::remove_dir_all("/run/config");
            machine.exits(0, args);
            machine.has_files(&[("provider", "GCP"), ("hostname", "vm")]);
        };
        configures(&["gcp"]);
        configures(&[]);

        let _silent_dns = UdpSocket::bind("127.0.0.1:53").unwrap();
        configures(&["gcp", "--probe-timeout", "1", "--timeout=30"]);
    });
}

#[test]
fn a_server_that_has_gcps_name_has_no_stand_in() {
    machine(|machine| {
        let other = Cloud::start(machine, LINK_LOCAL, &GCP);
        fs::write("/run/hosts", "192.0.2.9 metadata.google.internal\n").unwrap();
        machine.exits(1, &["gcp", "--required", "--timeout=0"]);
        let _server = Cloud::start(machine, "192.0.2.9", &GCP);
        machine.exits(0, &["gcp", "--required"]);
        assert!(other.requests("").is_empty());
    });
}

#[test]
fn a_machine_with_only_ipv6_finds_aws_and_scaleway() {
    machine(|machine| {
        let _scaleway = Cloud::start(machine, "fd00:42::42", &[("/conf", "HOSTNAME=scw-1")]);
        machine.exits(0, &[]);
        assert_eq!(machine.hostname(), "scw-1");

        let aws = Cloud::start(machine, "fd00:ec2::254", &EC2);
        machine.exits(0, &["aws"]);
        assert_eq!(machine.hostname(), "ip-10-0-0-5.ec2.internal");

        let asked = aws.requests("").len();
        let _ipv4 = Cloud::start(machine, LINK_LOCAL, &[]);
        machine.exits(1, &["aws", "--required"]);
        assert_eq!(aws.requests("").len(), asked);
    });
}
