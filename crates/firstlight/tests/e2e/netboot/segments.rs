//! Reserved leases: which address suits which segment, and which suits none.

use firstlight_testkit::{Server, sh};
use serde_json::json;

use super::{
    inventory::serve,
    lab::{lab, on_machine, socket},
    wire::*,
};

const US: &str = "10.9.0.1:67";

/// A server that reserves the first of `addresses` for `mac(1)`, and so on.
fn reserving(addresses: &[&str], flags: &str) -> Server {
    let server = serve(&format!("--dhcp reserved --ipxe-efi64 /run/efi64 {flags}"));
    let instances = addresses.iter().zip(1..).map(|(address, machine)| {
        let (name, boot) = (format!("m{machine}"), json!({"profile": "p"}));
        json!({"name": name, "macs": [mac(machine)], "addresses": [address], "boot": boot})
    });
    let instances: Vec<_> = instances.collect();
    server.apply(json!({"profiles": [{"name": "p", "kernel": "kernel"}], "instances": instances}));
    server
}

fn octets(address: &str) -> [u8; 4] {
    address.parse::<std::net::Ipv4Addr>().unwrap().octets()
}

fn request(machine: u16, address: &str) -> Packet {
    Packet::new(REQUEST, machine).option(50, &octets(address))
}

#[test]
fn on_an_interface_with_two_subnets_each_machine_is_sent_to_our_address_in_its_own() {
    lab(|| {
        sh("ip address add 10.7.0.1/24 dev br0; ip -n machine address add 10.7.0.7/24 dev eth0");
        let _server = reserving(&["10.9.0.7", "10.7.0.7"], "");
        let client = socket("0.0.0.0:68");
        for (machine, leased, ours) in [(1, "10.9.0.7", "10.9.0.1"), (2, "10.7.0.7", "10.7.0.1")] {
            let chosen = request(machine, leased).option(54, &octets(ours));
            for (packet, kind) in [(Packet::new(DISCOVER, machine), OFFER), (chosen, ACK)] {
                let answer = packet.arch(7).ipxe(&[19, 36]).ask(&client, EVERYONE);
                assert_eq!(
                    (answer.option(53), answer.option(54)),
                    (&[kind][..], &octets(ours)[..])
                );
                assert_eq!([YIADDR, SIADDR].map(|field| answer.address(field)), [leased, ours]);
                assert_eq!(answer.from.ip().to_string(), ours);
                assert!(answer.file().starts_with(&format!("http://{ours}:8000/")));
                assert!(on_machine(&format!("curl -sf '{}'", answer.file())).starts_with("#!ipxe"));
            }
        }
    });
}

#[test]
fn a_machine_on_the_wrong_segment_gets_no_offer_and_must_give_up_its_address() {
    lab(|| {
        sh("for net in 10.8.0 10.6.0; do
              ip -n machine address add $net.1/24 dev eth0; ip route add $net.0/24 via 10.9.0.2
            done");
        let server = reserving(&["10.5.0.7"], "--dhcp-subnet 10.5.0.0/24,10.8.0.0/24");
        let (client, relay) = (socket("0.0.0.0:68"), socket("0.0.0.0:67"));
        let discover = Packet::new(DISCOVER, 1).arch(7);
        discover.send(&client, EVERYONE);
        discover.clone().address(GIADDR, "10.8.0.1").send(&relay, US);
        for subnet in ["10.9.0.0/24", "10.8.0.0/24"] {
            server.process.wait_for(&format!("asks from {subnet}, where it has no address"));
        }
        assert_unanswered(&client);
        let rebinding = Packet::new(REQUEST, 1).address(CIADDR, "10.5.0.7");
        for packet in [request(1, "10.5.0.7"), rebinding] {
            assert_eq!(packet.ask(&client, EVERYONE).option(53), [NAK]);
        }

        // It has also heard the broadcasts.
        drop(relay);
        let relay = socket("0.0.0.0:67");
        let nak = request(1, "10.5.0.7").address(GIADDR, "10.8.0.1").ask(&relay, US);
        assert_eq!((nak.option(53), nak.bytes[10]), (&[NAK][..], 0x80));
        let from_unknown_subnet = discover.address(GIADDR, "10.6.0.1").ask(&relay, US);
        assert_eq!(from_unknown_subnet.address(YIADDR), "10.5.0.7");
    });
}

#[test]
fn a_relay_may_name_the_segment_the_server_and_its_own_port() {
    lab(|| {
        let _server = reserving(&["10.5.0.7"], "--dhcp-subnet 10.5.0.0/24");
        let relayed = |packet: Packet| packet.arch(7).address(GIADDR, "10.9.0.2");
        let link = octets("10.5.0.1");
        let selecting = relayed(Packet::new(DISCOVER, 1)).option(118, &link);
        let offer = selecting.ask(&socket("10.9.0.2:67"), US);
        assert_eq!((&*offer.address(YIADDR), offer.option(118)), ("10.5.0.7", &link[..]));

        let info = [&[5, 4][..], &link, &[11, 4], &link, &[19, 0]].concat();
        let chosen = relayed(request(1, "10.5.0.7")).option(54, &link).option(82, &info);
        let ack = chosen.ask(&socket("10.9.0.2:1067"), US);
        assert_eq!([53, 54, 82].map(|code| ack.option(code)), [&[ACK][..], &link, &info]);
        assert_eq!(ack.address(SIADDR), "10.9.0.1");
    });
}

#[test]
fn a_machine_that_renews_through_a_router_hears_the_answer() {
    lab(|| {
        sh("for host in 7 8; do ip -n machine address add 10.5.0.$host/24 dev eth0; done
            ip route add 10.5.0.0/24 via 10.9.0.2");
        let _server = reserving(&["10.5.0.7"], "--dhcp-subnet 10.5.0.0/24");
        for (address, kind) in [("10.5.0.7", ACK), ("10.5.0.8", NAK)] {
            let renewal = Packet::new(REQUEST, 1).address(CIADDR, address);
            assert_eq!(renewal.ask(&socket(&format!("{address}:68")), US).option(53), [kind]);
        }
    });
}

#[test]
fn an_address_that_no_machine_may_take_is_refused_with_the_reason() {
    lab(|| {
        let cases = [
            ("10.9.0.1", "this server's own"),
            ("10.9.0.255", "the broadcast address of 10.9.0.0/24"),
            ("10.9.0.0", "the network address of 10.9.0.0/24"),
            ("10.9.0.2", "its relay's"),
        ];
        let server = reserving(&cases.map(|(address, _)| address), "");
        let relay = socket("10.9.0.2:67");
        for ((address, what), machine) in cases.into_iter().zip(1..) {
            Packet::new(DISCOVER, machine).address(GIADDR, "10.9.0.2").send(&relay, US);
            server.process.wait_for(&format!("its address {address} is {what}"));
            let kept = request(machine, address).address(GIADDR, "10.9.0.2");
            assert_eq!(kept.ask(&relay, US).option(53), [NAK]);
        }
    });
}

#[test]
fn an_address_left_in_ciaddr_does_not_misdirect_the_answer() {
    lab(|| {
        let _server = reserving(&["10.9.0.7"], "");
        let client = socket("0.0.0.0:68");
        for packet in [Packet::new(DISCOVER, 1), request(1, "10.9.0.7")] {
            let answer = packet.address(CIADDR, "10.4.0.4").ask(&client, EVERYONE);
            assert_eq!(answer.address(YIADDR), "10.9.0.7");
        }
    });
}
