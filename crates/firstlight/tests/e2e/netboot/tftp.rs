//! TFTP, with atftp and tftp-hpa.

use std::{
    fs,
    net::{SocketAddr, UdpSocket},
    sync::atomic::{AtomicUsize, Ordering},
    thread,
};

use firstlight_testkit::{Process, sh};

use super::{
    lab::{SERVER, lab, netboot, on_machine, socket},
    wire::mac,
};

/// A server whose BIOS loader is `length` bytes that never repeat.
fn serving(length: usize, flags: &str) -> Process {
    let content: Vec<u8> = (0u32..).flat_map(u32::to_le_bytes).take(length).collect();
    fs::write("/run/bios", content).unwrap();
    netboot(&format!("boot /run/kernel {flags}"))
}

/// Has `client` fetch that loader, given `NAME` and `OUT`, and compares the two.
#[track_caller]
fn fetch(client: &str) {
    let out = tempfile::NamedTempFile::new_in("/run").unwrap();
    let out = out.path().to_str().unwrap();
    // tftp-hpa reads `a:b` as a host and a file, so the MAC goes with dashes.
    let name = mac(1).replace(':', "-").to_uppercase() + "/0";
    on_machine(&client.replace("NAME", &name).replace("OUT", out));
    sh(&format!("cmp /run/bios {out}"));
}

fn atftp(options: &[&str], server: &str) -> String {
    let options = options.iter().map(|option| format!("--option '{option}' "));
    format!("atftp {}--get -r NAME -l OUT {server}", options.collect::<String>())
}

#[test]
fn real_clients_get_the_file_with_any_options_from_any_of_our_addresses() {
    lab(|| {
        sh("ip address add 10.9.0.77/24 dev br0");
        // A whole number of blocks of 512 bytes, and of 1468.
        let _server = serving(512 * 367, "");
        fetch("tftp -m binary 10.9.0.1 -c get NAME OUT");
        fetch(&atftp(&[], "10.9.0.77"));
        fetch(&atftp(&["blksize 1468", "tsize 0", "timeout 2"], SERVER));
        fetch(&atftp(&["blksize 9000", "windowsize 8"], SERVER));
    });
}

#[test]
fn a_file_goes_on_past_block_65535() {
    lab(|| {
        let _server = serving(512 * 66_000 + 5, "");
        fetch("tftp -m binary 10.9.0.1 -c get NAME OUT");
        fetch(&atftp(&["windowsize 7"], SERVER));
    });
}

static LOST: AtomicUsize = AtomicUsize::new(0);

/// Passes one transfer between a client and the server, and loses every twentieth packet.
fn lossy_relay(relay: &UdpSocket) {
    let mut server: SocketAddr = format!("{SERVER}:69").parse().unwrap();
    let (mut client, mut packet) = (None, [0; 2000]);
    for count in 1.. {
        let Ok((length, from)) = relay.recv_from(&mut packet) else { return };
        let to = if from.ip() == server.ip() {
            server = from;
            client.unwrap()
        } else {
            client = Some(from);
            server
        };
        if count % 20 == 0 {
            LOST.fetch_add(1, Ordering::Relaxed);
        } else {
            relay.send_to(&packet[..length], to).unwrap();
        }
    }
}

#[test]
fn transfers_survive_five_percent_loss() {
    lab(|| {
        let _server = serving(512 * 50 + 1, "");
        let clients = [
            "tftp -m binary 10.9.0.2 6900 -c get NAME OUT".to_owned(),
            atftp(&["timeout 1"], "10.9.0.2 6901"),
            atftp(&["timeout 1", "windowsize 8"], "10.9.0.2 6902"),
        ];
        thread::scope(|scope| {
            for (port, client) in (6900..).zip(&clients) {
                let relay = socket(&format!("10.9.0.2:{port}"));
                thread::spawn(move || lossy_relay(&relay));
                scope.spawn(|| fetch(client));
            }
        });
        assert!(LOST.load(Ordering::Relaxed) >= 12);
    });
}

#[test]
fn probes_missing_files_writes_and_the_limit_each_get_their_answer() {
    lab(|| {
        let server = serving(2000, "--max-tftp-transfers 1");
        let client = socket("0.0.0.0:0");
        let ask = |request: &str| {
            let request = request.replace("NAME", &(mac(1) + "/0")).replace(' ', "\0");
            client.send_to(request.as_bytes(), (SERVER, 69)).unwrap();
            let mut packet = [0; 600];
            let (length, from) = client.recv_from(&mut packet).unwrap();
            (String::from_utf8_lossy(&packet[..length]).replace('\0', " "), from)
        };
        assert!(ask(" \x01autoexec.ipxe octet ").0.starts_with(" \x05 \x01"));
        assert!(ask(" \x01../run/kernel octet ").0.starts_with(" \x05 \x01"));
        assert!(ask(" \x02NAME octet ").0.starts_with(" \x05 \x02"));
        let (oack, transfer) = ask(" \x01NAME octet tsize 0 blksize 9000 timeout 60 ");
        assert_eq!(oack, " \x06tsize 2000 blksize 1468 timeout 60 ");
        assert!(ask(" \x01NAME octet ").0.contains("--max-tftp-transfers"));
        client.send_to(b"\0\x05\0\x08size only\0", transfer).unwrap();
        fetch(&atftp(&[], SERVER));
        server.wait_for("sent iPXE for BIOS");
        assert_eq!(server.output().matches("stage=loader").count(), 2, "{}", server.output());
    });
}

#[test]
fn one_host_cannot_take_every_transfer() {
    lab(|| {
        sh("ip -n machine address add 10.9.0.3/24 dev eth0");
        let _server = serving(2000, "--max-tftp-transfers 20");
        let request = format!("\0\x01{}/0\0octet\0timeout\060\0", mac(1));
        let greedy: Vec<UdpSocket> = (0..40).map(|_| socket("10.9.0.3:0")).collect();
        for (number, client) in greedy.iter().enumerate() {
            client.send_to(request.as_bytes(), (SERVER, 69)).unwrap();
            if number < 16 {
                client.recv(&mut [0; 64]).unwrap();
            }
        }
        fetch(&atftp(&[], SERVER));
    });
}
