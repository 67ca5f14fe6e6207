//! A stand-in for a VM: a network namespace at the far end of a veth pair.

use std::process::Command;

use reqwest::header::{HeaderMap, HeaderName};

use crate::{Reply, run, sealed::assert_sealed, sh};

pub struct Netns {
    name: String,
}

impl Netns {
    pub const MAC: &str = "52:54:00:00:00:02";

    /// A guest behind the interface `device`. All are clones, with [`Self::MAC`] and 192.0.2.2/24,
    /// and take every address to be on their link. Only inside `sealed`.
    pub fn new(device: &str) -> Self {
        assert_sealed();
        sh(&format!("ip netns add {device}"));
        let guest = Self { name: device.to_owned() };
        // Its link stays silent unless a test sends something.
        guest.sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6");
        guest.plug_in();
        guest
    }

    /// Makes the link again, after the test has deleted it.
    pub fn plug_in(&self) {
        let (name, mac) = (&self.name, Self::MAC);
        sh(&format!(
            "ip link add name {name} type veth peer name eth0 address {mac} netns {name}
             echo 1 >/proc/sys/net/ipv6/conf/{name}/disable_ipv6
             ip link set dev {name} up"
        ));
        self.sh("ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0
                 ip route add default dev eth0");
    }

    /// The same command, to be run in this namespace.
    pub fn enter(&self, command: &Command) -> Command {
        let mut nsenter = Command::new("nsenter");
        nsenter.env_clear().env("PATH", std::env::var_os("PATH").unwrap_or_default());
        nsenter.envs(command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        nsenter.arg(format!("--net=/run/netns/{}", self.name));
        nsenter.arg(command.get_program()).args(command.get_args());
        nsenter
    }

    pub fn command(&self, script: &str) -> Command {
        self.enter(Command::new("bash").args(["-euo", "pipefail", "-c", script]))
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(&mut self.command(script))
    }

    /// Runs curl with these shell words. A path that starts with `/` is at 169.254.169.254.
    #[track_caller]
    pub fn curl(&self, path: &str, options: &str) -> Reply {
        let text = self.sh(&format!("{} {options}", Self::curl_line(path)));
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        let headers = head.lines().filter_map(|line| line.split_once(": "));
        let headers = headers.map(|(n, v)| (n.parse::<HeaderName>().unwrap(), v.parse().unwrap()));
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Reply { status, headers: HeaderMap::from_iter(headers), body: body.into() }
    }

    pub fn curl_line(path: &str) -> String {
        let host = if path.starts_with('/') { "http://169.254.169.254" } else { "" };
        format!("curl -q -sS --include --globoff --path-as-is --max-time 80 '{host}{path}'")
    }

    /// Asserts that a connection to port 80 of `address` is neither accepted nor refused.
    #[track_caller]
    pub fn hears_nothing_from(&self, address: &str) {
        let script = format!("curl -q -s --connect-timeout 0.5 http://{address}/ || echo $?");
        assert_eq!(self.sh(&script), "28\n", "{address} answered");
        // An ARP query left pending would fail a later connection when it expires.
        self.sh("ip neighbour flush all");
    }
}
