//! What one guest cannot do to another, or to the service.

use std::fs;

use firstlight_testkit::{Mmds, Netns, Process, eventually, sealed, sh};
use serde_json::json;

use super::{ADDRESS, bridge, elsewhere, token, v2};

/// Every frame is padded to this, so that socat can cut a file into frames.
const FRAME_SIZE: usize = 80;
const IPV4: &[u8] = &[8, 0];
const ICMP: u8 = 1;
const TCP: u8 = 6;
const METADATA: [u8; 4] = [169, 254, 169, 254];

fn frame(tags: &[u8], ethertype: &[u8], packet: &[u8]) -> Vec<u8> {
    let mut frame = [&[0xff; 6][..], &[0x52, 0x54, 0, 0, 0, 2], tags, ethertype, packet].concat();
    frame.resize(FRAME_SIZE, 0);
    frame
}

/// A packet whose payload, read as TCP, is a SYN.
fn packet(protocol: u8, destination: [u8; 4], port: u16) -> Vec<u8> {
    let mut ip =
        [&[0x45, 0, 0, 40, 0, 0, 0, 0, 64, protocol, 0, 0, 192, 0, 2, 77], &destination[..]]
            .concat();
    // A bridge with netfilter checks this.
    let sum = ip.as_chunks().0.iter().fold(0u16, |sum, word| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes(*word));
        sum + u16::from(carry)
    });
    ip[10..12].copy_from_slice(&(!sum).to_be_bytes());
    let tcp = [0, 80, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 2, 0xff, 0xff, 0, 0, 0, 0];
    [&ip[..], &port.to_be_bytes(), &tcp].concat()
}

/// The script that sends these frames.
fn sender(frames: impl IntoIterator<Item = Vec<u8>>) -> String {
    fs::write("/run/frames", frames.into_iter().flatten().collect::<Vec<_>>()).unwrap();
    format!("socat -u -b {FRAME_SIZE} /run/frames INTERFACE:eth0")
}

#[test]
fn clones_on_one_bridge_get_only_their_own_data() {
    sealed(|| {
        let (mmds, names) = (Mmds::start(&[]), ["a", "b"]);
        let guests = ["tap-a", "tap-b", "stranger"].map(Netns::new);
        bridge(&["tap-a", "tap-b", "stranger"]);
        for name in names {
            mmds.attach(name, &format!("tap-{name}"), v2());
            mmds.put(&format!("/vms/{name}/mmds"), json!(name));
        }
        let tokens = [0, 1].map(|index| token(&guests[index], 600));
        for (index, name) in names.into_iter().enumerate() {
            assert_eq!(guests[index].curl("/", &tokens[index]).text(), name);
            guests[index].curl("/", &tokens[1 - index]).is(401);
        }

        // The bridge floods the stranger's frames out through both taps.
        guests[2].sh(&sender([frame(&[], IPV4, &packet(TCP, METADATA, 1))]));
        guests[2].hears_nothing_from(ADDRESS);
        assert_eq!(names.map(|name| mmds.counter(name, "connections_created")), [3, 3]);
    });
}

#[test]
fn no_protocol_and_no_vlan_tag_gets_past_the_filter() {
    sealed(|| {
        let (mmds, guest, (machine, _server)) = (Mmds::start(&[]), Netns::new("tap0"), elsewhere());
        bridge(&["tap0", "uplink"]);
        mmds.attach("default", "tap0", json!({}));
        let tag_stacks = [&[][..], &[0x81, 0, 0, 0], &[0x88, 0xa8, 0, 0, 0x81, 0, 0, 5]];
        let frames = |address: [u8; 4], tags: &[u8]| {
            let ping = packet(ICMP, address, 1);
            let arp = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &[2; 10], &[0; 6], &address].concat();
            [
                frame(tags, IPV4, &packet(TCP, address, 1)),
                frame(tags, IPV4, &ping),
                frame(tags, &[8, 6], &arp),
            ]
        };
        let deep = [3, 4, 6].map(|depth| [0x81, 0, 0, 0].repeat(depth));
        let hidden = tag_stacks.into_iter().chain(deep.iter().map(Vec::as_slice));
        let hidden = hidden.flat_map(|tags| frames(METADATA, tags));
        let ordinary = tag_stacks.into_iter().flat_map(|tags| frames([192, 0, 2, 50], tags));
        guest.sh(&sender(hidden.chain(ordinary)));

        let received = || machine.sh("awk '$1 == \"eth0:\" { print $3 }' /proc/net/dev");
        eventually("the ordinary frames", || {
            (received().trim().parse::<u32>().unwrap() >= 9).then_some(())
        });
        assert_eq!(received(), "9\n");
    });
}

#[test]
fn a_flood_from_one_guest_costs_bounded_memory_and_leaves_the_others_served() {
    sealed(|| {
        let (mmds, [noisy, quiet]) = (Mmds::start(&[]), ["noisy", "quiet"].map(Netns::new));
        for name in ["noisy", "quiet"] {
            mmds.attach(name, name, json!({}));
            mmds.put(&format!("/vms/{name}/mmds"), json!(name));
        }
        let peak_kb = || {
            let script =
                format!("awk '/VmHWM/ {{ printf $2 }}' /proc/{}/status", mmds.process.id());
            sh(&script).parse::<u64>().unwrap()
        };
        let before = peak_kb();
        let frames = (1..=u16::MAX).map(|port| {
            let mut packet = packet(TCP, METADATA, port);
            // Every other one has a byte of its headers spoilt.
            if port % 2 == 0 {
                packet[usize::from(port / 2) % 40] = (port % 251).try_into().unwrap();
            }
            frame(&[], IPV4, &packet)
        });
        let script = format!("for _ in {{1..100}}; do {} || true; done", sender(frames));
        let _flood = Process::start(&mut noisy.command(&script));

        let count = |name| mmds.counter("noisy", name);
        eventually("the flood", || {
            assert_eq!(quiet.curl("/", "").text(), "quiet");
            (count("rx_accepted") > 30_000).then_some(())
        });
        assert!(count("rx_accepted_err") > 10_000 && count("rx_accepted_unusual") > 0);
        assert!(count("connections_created").saturating_sub(count("connections_destroyed")) <= 64);
        assert!(peak_kb() - before < 32 << 10, "grew from {before} to {} kB", peak_kb());
        assert!(!mmds.process.output().contains("panicked"));
    });
}
