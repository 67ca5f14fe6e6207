//! `firstlight mmds`, with guests on real links.

mod attachment;
mod clients;
mod guest_api;
mod host_api;
mod isolation;
mod serve;
mod watch;

use firstlight_testkit::{Mmds, Netns, Process, eventually, sh};
use serde_json::{Value, json};

const ADDRESS: &str = "169.254.169.254";
const JSON: &str = "-H 'Accept: application/json'";

/// The default VM, with this data, and its guest behind `tap0`.
fn one_vm(settings: Value, data: Value) -> (Mmds, Netns) {
    let (mmds, guest) = (Mmds::start(&[]), Netns::new("tap0"));
    mmds.attach("default", "tap0", settings);
    mmds.put("/mmds", data);
    (mmds, guest)
}

fn v2() -> Value {
    json!({"version": "V2"})
}

/// The curl option that presents a new token.
fn token(guest: &Netns, seconds: u32) -> String {
    let ttl = format!("-X PUT -H 'X-metadata-token-ttl-seconds: {seconds}'");
    format!("-H 'X-metadata-token: {}'", guest.curl("/latest/api/token", &ttl).is(200).text())
}

/// Starts a GET without a token, and returns once the service has it.
fn start_request(mmds: &Mmds, guest: &Netns, path: &str) -> Process {
    let before = mmds.counter("default", "rx_no_token");
    let curl = Process::start(&mut guest.command(&format!("exec {}", Netns::curl_line(path))));
    eventually("the request", || (mmds.counter("default", "rx_no_token") > before).then_some(()));
    curl
}

/// A container behind the router in the guest of `tap0`.
fn container_in(guest: &Netns) -> Netns {
    let container = Netns::new("inner");
    sh("ip link set inner netns tap0");
    guest.sh("echo 1 >/proc/sys/net/ipv4/ip_forward
              ip address add 10.0.0.1/24 dev inner; ip link set inner up");
    container.sh("ip address flush dev eth0; ip address add 10.0.0.2/24 dev eth0
                  ip route replace default via 10.0.0.1");
    container
}

fn filters(device: &str) -> usize {
    sh(&format!("tc filter show dev {device} ingress")).matches("direct-action").count()
}

/// Another machine, behind `uplink`. It is 192.0.2.9, and also owns the metadata address, as a
/// cloud does under a nested host. It answers every request with `elsewhere`.
fn elsewhere() -> (Netns, Process) {
    let machine = Netns::new("uplink");
    machine.sh(&format!(
        "ip link set lo up; ip link set eth0 address 52:54:00:00:00:09; ip address flush dev eth0
         ip address add 192.0.2.9/24 dev eth0; ip address add {ADDRESS}/32 dev eth0
         printf 'HTTP/1.0 200 OK\\r\\n\\r\\nelsewhere' >/run/reply"
    ));
    let serve = r#"exec socat -dd TCP-LISTEN:80,fork 'SYSTEM:sed -n "/^.$/q"; cat /run/reply'"#;
    let server = Process::start(&mut machine.command(serve));
    server.wait_for("listening");
    (machine, server)
}

fn bridge(devices: &[&str]) {
    sh("ip link add br0 type bridge mcast_snooping 0
        echo 1 >/proc/sys/net/ipv6/conf/br0/disable_ipv6; ip link set br0 up");
    for device in devices {
        sh(&format!("ip link set {device} master br0"));
        let port = format!("bridge link show dev {device}");
        eventually("the port", || (!sh(&port).contains("disabled")).then_some(()));
    }
}
