//! An interface that goes away under a running server, and comes back.

use firstlight_testkit::{Server, eventually, sh};
use serde_json::json;

use super::{
    inventory::serve,
    lab::{SERVER, lab, netboot, on_machine, socket},
    wire::*,
};

fn make_bridge() {
    sh(&format!(
        "ip link add br0 address 02:00:00:00:00:01 type bridge; ip address add {SERVER}/24 dev br0
         ip link set port0 master br0; ip link set br0 up
         until bridge link | grep -q forwarding; do sleep 0.05; done"
    ));
}

#[track_caller]
fn assert_every_port_answers() {
    let client = socket("0.0.0.0:68");
    Packet::new(DISCOVER, 1).arch(7).ask(&client, EVERYONE);
    Packet::new(REQUEST, 1).arch(7).ask(&client, "10.9.0.1:4011");
    assert_eq!(on_machine(&format!("curl -s tftp://{SERVER}/{}/2", mac(1))), "efi64");
}

fn wait_for_readiness(server: &Server, status: u16) {
    let has_it = || (server.admin().get("/healthz/readiness").status == status).then_some(());
    eventually(&format!("readiness to be {status}"), has_it);
}

#[test]
fn serve_is_not_ready_without_its_bridge_and_answers_on_a_new_one() {
    lab(|| {
        for flag in ["", "--dhcp-no-bind"] {
            let server = serve(&format!("--default-profile p --ipxe-efi64 /run/efi64 {flag}"));
            server.apply(json!({"profiles": [{"name": "p", "kernel": "kernel"}]}));
            sh("ip link set br0 down");
            wait_for_readiness(&server, 503);
            sh("ip link set br0 up");
            wait_for_readiness(&server, 200);
            sh("ip link delete br0");
            server.process.wait_for("cannot netboot: no interface of this host has the name br0");
            server.admin().get("/healthz/readiness").is(503);
            make_bridge();
            wait_for_readiness(&server, 200);
            assert_every_port_answers();
        }
    });
}

#[test]
fn netboot_follows_its_address_to_a_new_bridge() {
    lab(|| {
        let server = netboot("boot /run/kernel -l 10.9.0.1");
        sh("ip link delete br0");
        server.wait_for("cannot netboot: no interface of this host has the address 10.9.0.1");
        make_bridge();
        server.wait_for("answering machines on br0 again");
        assert_every_port_answers();
    });
}
