//! Bridged and routed links, interfaces that come and go, and links that lose frames.

use firstlight_testkit::{Mmds, Netns, eventually, sealed, sh};
use serde_json::json;

use super::{ADDRESS, JSON, bridge, container_in, elsewhere, filters, one_vm, token, v2};

/// The other machine answers at the metadata address exactly while the VM is unknown.
fn nothing_leaks_from(guest: &Netns) {
    assert_eq!(guest.curl("/", "").text(), "elsewhere");
    let mut mmds = Mmds::start(&["--state-dir", "/run/state"]);
    mmds.attach("web", "tap0", json!({}));
    mmds.put("/vms/web/mmds", json!("ours"));
    assert_eq!(guest.curl("/", "").text(), "ours");
    assert_eq!(guest.curl("http://192.0.2.9/", "").text(), "elsewhere");
    assert!(!sh("ip address").contains(ADDRESS));

    for stop in
        [|mmds: &mut Mmds| mmds.process.kill(), |mmds: &mut Mmds| _ = mmds.process.terminate()]
    {
        stop(&mut mmds);
        guest.hears_nothing_from(ADDRESS);
        // Once with the MAC that it has learnt, and once asking for one.
        guest.hears_nothing_from(ADDRESS);
        assert_eq!(guest.curl("http://192.0.2.9/", "").text(), "elsewhere");
        mmds.restart();
    }

    mmds.api.send("DELETE", "/vms/web", "").is(204);
    assert_eq!(filters("tap0"), 0);
    guest.sh("ip neighbour flush all");
    assert_eq!(guest.curl("/", "").text(), "elsewhere");
}

#[test]
fn a_bridged_guest_keeps_its_network_and_leaks_nothing() {
    sealed(|| {
        let (guest, _elsewhere) = (Netns::new("tap0"), elsewhere());
        bridge(&["tap0", "uplink"]);
        nothing_leaks_from(&guest);
    });
}

#[test]
fn a_routed_guest_keeps_its_network_and_leaks_nothing() {
    sealed(|| {
        let (guest, (machine, _server)) = (Netns::new("tap0"), elsewhere());
        sh(
            "echo 1 >/proc/sys/net/ipv4/ip_forward
            ip address add 192.0.2.1 peer 192.0.2.2 dev tap0
            ip address add 192.0.2.8 peer 192.0.2.9 dev uplink; ip route add default via 192.0.2.9",
        );
        machine.sh("ip route add 192.0.2.2 via 192.0.2.8");
        guest.sh("ip route add 192.0.2.9 via 192.0.2.1; ip route replace default via 192.0.2.1");
        nothing_leaks_from(&guest);
    });
}

#[test]
fn a_container_in_the_guest_needs_a_higher_hop_limit() {
    sealed(|| {
        let (mmds, guest) = one_vm(json!({}), json!("data"));
        let container = container_in(&guest);
        container.hears_nothing_from(ADDRESS);
        mmds.configure("default", json!({"hop_limit": 2}));
        assert_eq!(container.curl("/", "").text(), "data");
    });
}

#[test]
fn an_interface_is_followed_by_name() {
    sealed(|| {
        let mmds = Mmds::start(&[]);
        mmds.attach("web", "tap0", v2());
        mmds.put("/vms/web/mmds", json!("data"));
        mmds.wait_for_state("web", "waiting");
        let guest = Netns::new("tap0");
        let first = token(&guest, 600);

        sh("ip link set tap0 down; ip link set tap0 mtu 1280 up");
        bridge(&["tap0"]);
        sh("ip link set tap0 nomaster");
        assert_eq!(guest.curl("/", &first).text(), "data");

        sh("ip link delete tap0");
        guest.plug_in();
        guest.curl("/", &first).is(401);
        assert_eq!(guest.curl("/", &token(&guest, 600)).text(), "data");

        sh("ip link set tap0 down; ip link set tap0 name other up");
        mmds.wait_for_state("web", "waiting");
        assert_eq!(filters("other"), 0);
        guest.hears_nothing_from(ADDRESS);

        sh("ip link add tap0 type bridge");
        mmds.wait_for_state("web", "failed: tap0 is a bridge");
    });
}

#[test]
fn an_overflow_of_the_event_queue_loses_no_change_and_does_not_repeat() {
    sealed(|| {
        let (mmds, guest) = one_vm(v2(), json!("data"));
        let old_token = token(&guest, 600);
        // More than the queue has room to tell of.
        sh("for n in {1..400}; do echo tuntap add many$n mode tap; done | ip -batch -");
        let nic = |n| json!({"iface_id": format!("eth{n}"), "host_dev_name": format!("many{n}")});
        let nics: Vec<_> = (1..=400).map(nic).collect();
        mmds.put("/vms/many/vm/config", json!({"network-interfaces": nics, "mmds-config": null}));
        let index = sh("ip -oneline link show tap0 | cut -d: -f1");
        let signal = |name| sh(&format!("kill -{name} {}", mmds.process.id()));
        signal("STOP");
        // The new interface even has the old one's index.
        sh(&format!(
            "for n in {{1..1000}}; do echo link set lo mtu $((2000 + n)); done | ip -batch -
             ip link delete tap0
             ip link add tap0 index {} up type veth peer name eth0 netns tap0",
            index.trim()
        ));
        guest.sh("ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0
                  ip route add default dev eth0");
        signal("CONT");
        let threads = format!("cat /proc/{}/task/*/status || true", mmds.process.id());
        let wakeups = format!("{{ {threads}; }} | grep ctxt_switches");
        eventually("the service's sleep", || {
            (sh(&wakeups) == sh(&format!("sleep 1; {wakeups}"))).then_some(())
        });
        guest.curl("/", &old_token).is(401);
        assert_eq!(filters("tap0"), 1);
    });
}

#[test]
fn the_filter_lives_beside_others_and_comes_back_when_deleted() {
    sealed(|| {
        let (mmds, guest) = (Mmds::start(&[]), Netns::new("tap0"));
        // Drops all that our filter passes on to it.
        let theirs = "tc filter add dev tap0 ingress bpf da bytecode '1,6 0 0 2'";
        sh(&format!(
            "ip address add 192.0.2.1/24 dev tap0; tc qdisc add dev tap0 ingress; {theirs}"
        ));
        mmds.attach("web", "tap0", json!({"ipv4_address": "169.254.170.2"}));
        guest.curl("http://169.254.170.2/a", "").is(404);
        guest.hears_nothing_from("192.0.2.1");
        assert_eq!(filters("tap0"), 2);
        mmds.api.send("DELETE", "/vms/web", "").is(204);
        assert_eq!(filters("tap0"), 1);

        mmds.attach("web", "tap0", json!({}));
        sh("tc qdisc delete dev tap0 ingress");
        eventually("the filter", || (filters("tap0") == 1).then_some(()));
    });
}

#[test]
fn a_megabyte_arrives_whole_under_five_percent_loss() {
    sealed(|| {
        let (mmds, guest) = (Mmds::start(&["--mmds-size-limit", "2MB"]), Netns::new("tap0"));
        let data = json!((0..160_000).collect::<Vec<_>>());
        assert!(data.to_string().len() > 1_000_000);
        mmds.attach("default", "tap0", json!({}));
        mmds.put("/mmds", data.clone());
        // Loads a random word, and drops the frame if it is below a twentieth of 2^32. Not every
        // kernel has netem.
        let lossy = "bpf da bytecode '4,32 0 0 4294963256,53 1 0 214748365,6 0 0 2,6 0 0 0'";
        guest.sh(&format!(
            "tc qdisc add dev eth0 clsact
             tc filter add dev eth0 ingress {lossy}; tc filter add dev eth0 egress {lossy}"
        ));
        assert!(guest.curl("/", JSON).is(200).json() == data);
        let dropped = guest.sh("tc -s qdisc show dev eth0 ingress | grep -oP 'dropped \\K\\d+'");
        assert!(dropped.trim().parse::<u32>().unwrap() > 10, "only {dropped} frames were lost");
    });
}
