//! A boot network: the bridge `br0` with the server, and a namespace `machine` on the far side.

use std::{fs::File, net::UdpSocket, os::fd::AsFd, process::Command, thread, time::Duration};

use firstlight_testkit::{Mock, Process, firstlight, sealed, sh};
use rustix::thread::move_into_link_name_space;

pub const SERVER: &str = "10.9.0.1";
pub const MACHINE: &str = "10.9.0.2";

/// Runs `test` in the lab, with `/run` as scratch space. `/run/NAME` is a loader that holds NAME.
pub fn lab(test: impl FnOnce()) {
    sealed(|| {
        sh(&format!(
            "ip link add br0 address 02:00:00:00:00:01 type bridge
             ip address add {SERVER}/24 dev br0
             ip netns add machine
             ip link add port0 type veth peer name eth0 netns machine
             ip link set port0 master br0 up
             ip link set br0 up
             ip -n machine address add {MACHINE}/24 dev eth0
             ip -n machine link set eth0 up
             ip -n machine link set lo up
             ip -n machine route add default dev eth0
             for name in kernel bios ipxe efi32 efi64 arm64; do printf $name >/run/$name; done
             until bridge link | grep -q forwarding; do sleep 0.05; done"
        ));
        test();
    });
}

/// `firstlight netboot`, with arguments split at spaces.
pub fn command(args: &str) -> Command {
    let mut command = firstlight();
    command.args(["netboot", "--pretty"]).args(args.split_whitespace());
    command.env("XDG_CACHE_HOME", "/run/cache");
    command
}

pub fn start(command: &mut Command) -> Process {
    let server = Process::start(command);
    server.wait_for("ready for machines");
    server
}

/// A server with the lab's loaders.
pub fn netboot(args: &str) -> Process {
    let names = ["bios", "ipxe", "efi32", "efi64", "arm64"];
    let unnamed = names.iter().filter(|name| !args.contains(&format!("--ipxe-{name}")));
    start(command(args).args(unnamed.map(|name| format!("--ipxe-{name}=/run/{name}"))))
}

/// An API that boots the MACs for which `allows` returns true, once it has returned.
pub fn api(allows: impl Fn(&str) -> bool + Send + Sync + 'static) -> Mock {
    Mock::start(move |seen| match seen.target.strip_prefix("/v1/boot/") {
        Some(mac) if allows(mac) => (200, r#"{"kernel": "/kernel"}"#.into()),
        Some(_) => (404, String::new()),
        None => (200, "kernel".into()),
    })
}

/// Another DHCP server on the same host.
pub fn dnsmasq(args: &[&str]) -> Process {
    let mut command = Command::new("dnsmasq");
    command.args(["--no-daemon", "--conf-file=/dev/null", "--port=0", "--no-ping"]);
    command.args(["--dhcp-range=10.9.0.100,10.9.0.199", "--dhcp-leasefile=/run/leases"]);
    let dnsmasq = Process::start(command.args(args));
    dnsmasq.wait_for("IP range");
    dnsmasq
}

/// A socket on the machine's side.
pub fn socket(address: &str) -> UdpSocket {
    let bind = || {
        let namespace = File::open("/run/netns/machine").unwrap();
        move_into_link_name_space(namespace.as_fd(), None).unwrap();
        UdpSocket::bind(address).unwrap()
    };
    let socket = thread::scope(|scope| scope.spawn(bind).join().unwrap());
    socket.set_broadcast(true).unwrap();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    socket
}

/// Runs a shell command on the machine's side.
#[track_caller]
pub fn on_machine(script: &str) -> String {
    sh(&format!("ip netns exec machine {script}"))
}
