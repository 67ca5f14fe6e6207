//! ProxyDHCP, packet by packet.

use std::{collections::BTreeSet, thread, time::Duration};

use firstlight_testkit::{Client, sh};
use proptest::{
    collection::vec,
    prelude::*,
    test_runner::{Config, TestRunner},
};

use super::{
    lab::{MACHINE, SERVER, api, command, dnsmasq, lab, netboot, on_machine, socket, start},
    wire::*,
};

const BOOT_SERVER: &str = "10.9.0.1:4011";

#[test]
fn each_kind_of_firmware_is_sent_to_its_own_loader_on_both_ports() {
    lab(|| {
        let _server = netboot("boot /run/kernel -p 81");
        let client = socket("0.0.0.0:68");
        let id = [0; 17];
        let (tftp, script) = ("tftp://10.9.0.1/MAC", "http://10.9.0.1:81/_/ipxe?arch");
        let http = "http://10.9.0.1:81/_/loader/MAC";
        for (arch, features, file, loader) in [
            (0, &[][..], "MAC/0".to_owned(), "bios"),
            (6, &[], "MAC/1".into(), "efi32"),
            (7, &[], "MAC/2".into(), "efi64"),
            (9, &[], "MAC/3".into(), "efi64"),
            (11, &[], "MAC/5".into(), "arm64"),
            (15, &[], format!("{http}/1/ipxe.efi"), "efi32"),
            (16, &[], format!("{http}/2/ipxe.efi"), "efi64"),
            (19, &[], format!("{http}/5/ipxe.efi"), "arm64"),
            (0, &[21], format!("{tftp}/4"), "ipxe"),
            (0, &[19, 24], format!("{script}=0&mac=MAC"), "#!ipxe"),
            (7, &[19, 36], format!("{script}=1&mac=MAC"), "#!ipxe"),
            (11, &[19, 36], format!("{script}=2&mac=MAC"), "#!ipxe"),
        ] {
            let file = file.replace("MAC", &mac(1));
            let is_url = file.contains("://");
            for (kind, to, reply) in [(DISCOVER, EVERYONE, OFFER), (REQUEST, BOOT_SERVER, ACK)] {
                let packet = Packet::new(kind, 1).arch(arch).option(97, &id);
                let packet = if features.is_empty() { packet } else { packet.ipxe(features) };
                let answer = packet.ask(&client, to);
                assert_eq!((answer.file(), answer.option(53)), (&*file, &[reply][..]));
                assert_eq!(answer.from.to_string(), to.replace("255.255.255.255", SERVER));
                assert_eq!([YIADDR, SIADDR].map(|at| answer.address(at)), ["0.0.0.0", SERVER]);
                assert_eq!((answer.option(54), answer.option(97)), (&[10, 9, 0, 1][..], &id[..]));
                assert_eq!(answer.server_name(), if is_url { "" } else { SERVER });
                let class = if arch >= 15 { "HTTPClient" } else { "PXEClient" };
                assert_eq!(answer.option(60), class.as_bytes());
                let skips_discovery = answer.option(43) == b"\x06\x01\x08\xff";
                assert_eq!(skips_discovery, ["bios", "ipxe"].contains(&loader), "{file}");
                assert_eq!(answer.option(175).is_empty(), features.is_empty());
            }
            let url = if is_url { file } else { format!("tftp://{SERVER}/{file}") };
            assert!(on_machine(&format!("curl -sf '{url}'")).starts_with(loader), "{url}");
        }
    });
}

#[test]
fn a_malformed_machine_id_or_last_option_does_not_cost_a_machine_its_boot() {
    lab(|| {
        let _server = netboot("boot /run/kernel");
        let client = socket("0.0.0.0:68");
        let discover = || Packet::new(DISCOVER, 1).arch(0).option(61, b"\0client");
        let mut cut_short = discover();
        cut_short.0.extend([97, 17, 0]);
        for packet in [discover().option(97, &[]), discover().option(97, &[7; 16]), cut_short] {
            let answer = packet.ask(&client, EVERYONE);
            assert_eq!((answer.file(), answer.option(97)), (&*(mac(1) + "/0"), &[][..]));
            assert_eq!(answer.option(61), b"\0client");
        }
    });
}

#[test]
fn port_4011_answers_the_address_and_port_that_asked() {
    lab(|| {
        let _server = netboot("boot /run/kernel");
        let packet = Packet::new(REQUEST, 1).arch(0).address(CIADDR, MACHINE);
        let answer = packet.ask(&socket("10.9.0.2:4011"), BOOT_SERVER);
        assert_eq!((answer.address(CIADDR), answer.file()), (MACHINE.into(), &*(mac(1) + "/0")));
    });
}

#[test]
fn a_relayed_discover_is_answered_to_the_relay_with_its_option() {
    lab(|| {
        sh("ip -n machine address add 10.8.0.1/24 dev eth0; ip route add 10.8.0.0/24 via 10.9.0.2");
        let (uplink, relay) = (socket("10.9.0.2:67"), socket("10.8.0.1:67"));
        for flag in ["", "--dhcp-no-bind"] {
            let _server = netboot(&format!("boot /run/kernel {flag}"));
            let circuit = b"\x01\x04ge/7";
            let packet = Packet::new(DISCOVER, 1).arch(7).address(GIADDR, "10.8.0.1");
            packet.option(82, circuit).send(&uplink, "10.9.0.1:67");
            let answer = Answer::receive(&relay);
            assert_eq!(
                (answer.address(GIADDR), answer.option(82)),
                ("10.8.0.1".into(), &circuit[..])
            );
            assert_eq!((answer.from.to_string(), answer.bytes[10]), ("10.9.0.1:67".into(), 0x80));
        }
    });
}

#[test]
fn it_works_beside_a_dhcp_server_on_the_same_host() {
    lab(|| {
        let _dnsmasq = dnsmasq(&[]);
        let _server = netboot("boot /run/kernel --dhcp-no-bind");
        let client = socket("0.0.0.0:68");
        let mut packet = Packet::new(DISCOVER, 1).arch(0);
        packet.0[10] = 0x80;
        let answers = [packet.ask(&client, EVERYONE), Answer::receive(&client)];
        let mut offers = answers.each_ref().map(|a| (a.address(YIADDR) != "0.0.0.0", a.file()));
        offers.sort();
        assert_eq!(offers, [(false, &*(mac(1) + "/0")), (true, "")]);
    });
}

#[test]
fn listen_addr_picks_the_interface_and_is_the_address_advertised() {
    lab(|| {
        sh("ip address add 10.9.0.77/24 dev br0
            ip link add other type veth peer name end; ip address add 10.7.0.1/24 dev other
            ip link set other up");
        let _elsewhere = netboot("boot /run/kernel -l 10.7.0.1");
        let _server = netboot("boot /run/kernel -l 10.9.0.77");
        let client = socket("0.0.0.0:68");
        for machine in 1..=3 {
            let answer = Packet::new(DISCOVER, machine).arch(0).ask(&client, EVERYONE);
            assert_eq!([answer.address(SIADDR), answer.from.ip().to_string()], ["10.9.0.77"; 2]);
        }
    });
}

#[test]
fn a_mac_that_may_not_boot_is_refused_at_every_stage() {
    lab(|| {
        let api = api(|asked| asked == mac(1));
        let server = netboot(&format!("api {}", api.url));
        let (client, http) = (socket("0.0.0.0:68"), Client::new("http://10.9.0.1", None));
        let refused = |stage| {
            let line = server.wait_for(&format!("mac={} stage={stage}", mac(2)));
            assert!(line.contains("refused: "), "{line}");
        };
        Packet::new(DISCOVER, 2).arch(7).send(&client, EVERYONE);
        refused("dhcp");
        Packet::new(REQUEST, 2).arch(7).send(&client, BOOT_SERVER);
        refused("pxe");
        assert_unanswered(&client);
        client.send_to(format!("\0\x01{}/2\0octet\0", mac(2)).as_bytes(), (SERVER, 69)).unwrap();
        let mut error = [0; 4];
        client.recv(&mut error).unwrap();
        assert_eq!(error, [0, 5, 0, 2]);
        refused("loader");
        let script = http.get(&format!("/_/ipxe?arch=1&mac={}", mac(1))).is(200).text();
        let name = script.split(['=', '&']).nth(1).unwrap();
        for (stage, target) in [
            ("loader", "/_/loader/MAC/2/ipxe.efi"),
            ("script", "/_/ipxe?arch=1&mac=MAC"),
            ("kernel", &format!("/_/file?name={name}&mac=MAC")),
            ("booting", "/_/booting?mac=MAC"),
        ] {
            http.get(&target.replace("MAC", &mac(1))).is(200);
            http.get(&target.replace("MAC", &mac(2))).is(403);
            refused(stage);
        }
    });
}

#[test]
fn an_api_that_takes_four_seconds_for_one_mac_delays_no_other() {
    lab(|| {
        let api = api(|asked| {
            thread::sleep(Duration::from_secs(if asked == mac(1) { 4 } else { 0 }));
            true
        });
        let _server = netboot(&format!("api {} --api-request-timeout 1m", api.url));
        let client = socket("0.0.0.0:68");
        Packet::new(DISCOVER, 1).arch(7).send(&client, EVERYONE);
        Packet::new(DISCOVER, 2).arch(7).ask(&client, EVERYONE);
        assert_eq!(Answer::receive(&client).file(), mac(1) + "/2");
        // The iPXE that it loads would give up before the API answered again.
        let answer = Packet::new(DISCOVER, 1).arch(7).ipxe(&[19, 36]).ask(&client, EVERYONE);
        assert!(answer.file().contains("/_/ipxe"));
    });
}

#[test]
fn a_missing_loader_refuses_only_the_machines_that_need_it() {
    lab(|| {
        sh("mount -t tmpfs none /usr/lib/ipxe");
        let server = start(&mut command("boot /run/kernel --ipxe-efi64 /run/efi64"));
        server.wait_for("WARN no iPXE loader for BIOS; install the ipxe package or name one");
        let client = socket("0.0.0.0:68");
        Packet::new(DISCOVER, 1).arch(0).send(&client, EVERYONE);
        server.wait_for("refused: no iPXE loader for BIOS");
        Packet::new(DISCOVER, 2).arch(7).ask(&client, EVERYONE);
        Packet::new(DISCOVER, 3).arch(0).ipxe(&[19, 24]).ask(&client, EVERYONE);
    });
}

#[test]
fn an_ipxe_that_never_gains_http_is_not_loaded_forever() {
    lab(|| {
        let server = netboot("boot /run/kernel");
        let client = socket("0.0.0.0:68");
        let mut packet = Packet::new(DISCOVER, 1).arch(0).ipxe(&[21]);
        for _ in 0..3 {
            packet.ask(&client, EVERYONE);
            packet.0[4] += 1;
        }
        packet.send(&client, EVERYONE);
        server.wait_for("refused: it has loaded iPXE 3 times");
        assert_unanswered(&client);
    });
}

#[test]
fn a_thousand_machines_at_once_all_get_offers() {
    lab(|| {
        let api = api(|_| true);
        let _server = netboot(&format!("api {} --api-request-timeout 0", api.url));
        let client = socket("0.0.0.0:68");
        rustix::net::sockopt::set_socket_recv_buffer_size_force(&client, 8 << 20).unwrap();
        (0..1000)
            .for_each(|machine| Packet::new(DISCOVER, machine).arch(7).send(&client, EVERYONE));
        let offered: BTreeSet<u16> =
            (0..1000).map(|_| Answer::receive(&client).machine()).collect();
        assert_eq!(offered.len(), 1000);
    });
}

#[test]
fn no_malformed_packet_panics_or_stalls_a_listener() {
    lab(|| {
        let discover = Packet::new(DISCOVER, 1).arch(0).option(97, &[0; 17]).ipxe(&[19]).0;
        let read = format!("\0\x01{}/0\0octet\0blksize\08\0windowsize\02\0", mac(1)).into_bytes();
        let damaged = |valid: Vec<u8>, from: usize| {
            let edits = vec((from..valid.len(), any::<u8>()), 0..4);
            (edits, from..valid.len() * 2).prop_map(move |(edits, length)| {
                let mut bytes = valid.clone();
                edits.into_iter().for_each(|(place, byte)| bytes[place] = byte);
                bytes.truncate(length);
                bytes
            })
        };
        let noise = vec(any::<u8>(), 0..1400);
        let packets = prop_oneof![damaged(discover, 236), damaged(read, 0), noise];
        for flag in ["", "--dhcp-no-bind"] {
            let server = netboot(&format!("boot /run/kernel {flag}"));
            let outcome = TestRunner::new(Config::with_cases(500)).run(&packets, |packet| {
                let vandal = socket("0.0.0.0:0");
                for port in [67, 69, 4011] {
                    vandal.send_to(&packet, (SERVER, port))?;
                }
                Ok(())
            });
            outcome.unwrap();
            let client = socket("0.0.0.0:68");
            Packet::new(DISCOVER, 2).arch(7).send(&client, EVERYONE);
            while Answer::receive(&client).machine() != 2 {}
            Packet::new(REQUEST, 2).arch(7).ask(&socket("0.0.0.0:0"), BOOT_SERVER);
            assert_eq!(on_machine(&format!("curl -s tftp://{SERVER}/{}/2", mac(2))), "efi64");
            assert!(!server.output().contains("panicked"), "{}", server.output());
        }
    });
}
