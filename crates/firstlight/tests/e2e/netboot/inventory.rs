//! `firstlight serve --netboot`: reserved leases, and `once` from power-on to phone-home.

use std::fs;

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_testkit::{
    Guest, Mock, Process, Server, binary, eventually, firstlight,
    qemu::{CONSOLE_ARGS, Linux},
    run, sh,
};
use serde_json::{Value, json};

use super::{
    guests::uefi,
    lab::{SERVER, lab, on_machine, socket},
    wire::*,
};

pub fn serve(flags: &str) -> Server {
    let flags = format!("--listen 0.0.0.0:8000 --netboot br0 --file-root /run {flags}");
    Server::start(&flags.split_whitespace().collect::<Vec<_>>())
}

fn netboots(server: &Server) -> bool {
    server.admin().get("/admin/v1/instances/web").json()["status"]["netboot"].is_string()
}

#[test]
fn a_proxy_offers_only_what_the_inventory_can_boot() {
    lab(|| {
        let server = serve("--default-profile live");
        let instance = |machine, profile: Option<&str>| {
            let boot = profile.map(|profile| json!({"profile": profile}));
            json!({"name": format!("m{machine}"), "macs": [mac(machine)], "boot": boot})
        };
        server.apply(json!({
            "profiles": [
                {"name": "live", "kernel": "kernel", "cmdline": "s={{ metadata_url }}"},
                {"name": "lost", "kernel": "absent"},
            ],
            "instances": [instance(1, Some("live")), instance(2, None), instance(3, Some("lost"))],
        }));
        let client = socket("0.0.0.0:68");
        for (machine, reason) in [(2, "left to its disk"), (3, "cannot read /run/absent")] {
            Packet::new(DISCOVER, machine).arch(0).send(&client, EVERYONE);
            server.process.wait_for(reason);
        }
        assert_unanswered(&client);
        for (machine, ticket) in [(1, "/t/"), (4, "\n")] {
            let offer =
                Packet::new(DISCOVER, machine).arch(0).ipxe(&[19, 24]).ask(&client, EVERYONE);
            let script = on_machine(&format!("curl -sf '{}'", offer.file()));
            assert!(script.contains(&format!("s=http://{SERVER}:8000{ticket}")), "{script}");
        }
        drop(server);
        let mut hidden = firstlight();
        hidden.args("serve --data-dir /run/data --listen 127.0.0.1:0 --netboot br0".split(' '));
        Process::start(&mut hidden).wait_for("machines on br0 cannot reach --listen 127.0.0.1");
    });
}

#[test]
fn a_machine_behind_a_relay_is_not_listed_at_the_relays_address() {
    lab(|| {
        let (server, relay) = (serve(""), socket("10.9.0.2:67"));
        let relayed = |machine| Packet::new(DISCOVER, machine).arch(0).address(GIADDR, "10.8.0.1");
        relayed(1).send(&relay, "10.9.0.1:67");
        relayed(2).address(CIADDR, "10.8.0.7").send(&relay, "10.9.0.1:67");
        let listed = eventually("both machines", || {
            let listed = run(&mut server.cli(&["unknown"]));
            (listed.contains(&mac(1)) && listed.contains(&mac(2))).then_some(listed)
        });
        assert!(listed.contains("10.8.0.7") && !listed.contains("10.9.0.2"), "{listed}");
    });
}

#[test]
fn known_macs_are_leased_their_addresses_and_the_rest_are_ignored() {
    lab(|| {
        sh("ip -n machine address add 10.8.0.1/24 dev eth0; ip route add 10.8.0.0/24 via 10.9.0.2");
        let subnet = "10.9.0.0/24,gateway=10.9.0.254,dns=10.9.0.53,dns=10.9.0.54";
        let server = serve(&format!("--dhcp reserved --dhcp-subnet {subnet} --default-profile p"));
        let far = json!({"address": "10.8.0.7", "cidr": 25, "gateway": "10.8.0.1"});
        let network = json!({"addresses": [far], "nameservers": ["10.8.0.53"]});
        server.apply(json!({
            "profiles": [{"name": "p", "kernel": "kernel"}],
            "instances": [
                {"name": "web", "macs": [mac(1)], "addresses": ["10.9.0.2"], "boot": {"profile": "p"}},
                {"name": "far", "macs": [mac(2)], "metadata": {"network": network}},
            ],
        }));
        let client = socket("0.0.0.0:68");
        let settings =
            |answer: &Answer| [1, 3, 6].map(|code| answer.option(code).to_vec()).concat();
        let request = |address: [u8; 4]| Packet::new(REQUEST, 1).arch(7).option(50, &address);
        for (packet, kind) in
            [(Packet::new(DISCOVER, 1).arch(7), OFFER), (request([10, 9, 0, 2]), ACK)]
        {
            let answer = packet.ask(&client, EVERYONE);
            assert_eq!((answer.option(53), &*answer.address(YIADDR)), (&[kind][..], "10.9.0.2"));
            assert_eq!(
                settings(&answer),
                [255, 255, 255, 0, 10, 9, 0, 254, 10, 9, 0, 53, 10, 9, 0, 54]
            );
            assert_eq!(
                (answer.option(51), answer.option(12)),
                (&43_200u32.to_be_bytes()[..], &b"web"[..])
            );
            assert_eq!((answer.file(), answer.option(60)), (&*(mac(1) + "/2"), &[][..]));
        }
        assert_eq!(request([10, 9, 0, 99]).ask(&client, EVERYONE).option(53), [NAK]);
        for (kind, leased) in [(REQUEST, "10.9.0.2"), (INFORM, "0.0.0.0")] {
            let answer =
                Packet::new(kind, 1).address(CIADDR, "10.9.0.2").ask(&client, "10.9.0.1:67");
            assert_eq!(
                (answer.option(53), &*answer.address(YIADDR), answer.file()),
                (&[ACK][..], leased, "")
            );
        }

        let relayed =
            Packet::new(DISCOVER, 2).arch(0).address(GIADDR, "10.8.0.1").option(82, b"\x01\x01x");
        let answer = relayed.ask(&socket("10.8.0.1:67"), "10.9.0.1:67");
        assert_eq!((&*answer.address(YIADDR), answer.file()), ("10.8.0.7", ""));
        assert_eq!(settings(&answer), [255, 255, 255, 128, 10, 8, 0, 1, 10, 8, 0, 53]);
        assert_eq!(answer.option(82), b"\x01\x01x");

        request([10, 9, 0, 99]).option(54, &[10, 9, 0, 250]).send(&client, EVERYONE);
        Packet::new(DECLINE, 1).send(&client, EVERYONE);
        Packet::new(DISCOVER, 3).arch(0).send(&client, EVERYONE);
        server.process.wait_for("found 10.9.0.2 in use by another machine");
        server.process.wait_for("no instance has this MAC");
        assert_unanswered(&client);
    });
}

#[test]
fn a_uefi_machine_installs_once_with_no_other_dhcp_server() {
    let linux = Linux::fetch();
    lab(|| {
        let script = r#"echo "cmdline: $(cat /proc/cmdline)"
            ip link set eth0 up; udhcpc -q -s /configure
            wget -qO- "$seed/nocloud/user-data"; wget -qO- --post-data up "$seed/phone-home""#;
        let configure = "#!/bin/sh\n[ $1 = bound ] && ip address add $ip/$mask dev eth0 && echo leased $ip/$mask";
        let initrd = linux.initrd(script).file("configure", configure).build();
        fs::copy(&initrd, "/run/initrd").unwrap();
        fs::copy(linux.kernel(), "/run/kernel").unwrap();
        let server = serve("--dhcp reserved");
        let cmdline = format!("{CONSOLE_ARGS} host={{{{ name }}}} seed={{{{ metadata_url }}}}");
        let manifest = json!({
            "profiles": [{"name": "p", "kernel": "kernel", "initrd": ["initrd"], "cmdline": cmdline}],
            "instances": [{
                "name": "web",
                "macs": [mac(0), mac(1)],
                "addresses": ["10.9.0.7"],
                "userdata": "install me\n",
                "boot": {"profile": "p", "once": true},
            }],
        });
        server.apply(&manifest);
        let console = uefi("").wait_for_exit();
        for text in ["host=web seed=http://10.9.0.1:8000/t/", "leased 10.9.0.7/24", "install me"] {
            assert!(console.contains(text), "{text:?} is not in:\n{console}");
        }
        server.apply(&manifest);
        let mut again = Packet::new(DISCOVER, 1).arch(7);
        again.0[10] = 0x80;
        let offer = again.ask(&socket("0.0.0.0:68"), EVERYONE);
        assert_eq!((&*offer.address(YIADDR), offer.file()), ("10.9.0.7", ""));
    });
}

#[test]
fn cloud_init_phones_home_and_still_does_what_the_users_documents_say() {
    const OWN_CONFIG: &str = "#cloud-config\nwrite_files: [{path: /mark, content: grüß}]\n";
    let image = Guest::image();
    lab(|| {
        let server = Server::start(&["--require-token"]);
        let mime = sh(&format!(
            "printf 'MIME-Version: 1.0\\nContent-Type: multipart/mixed; boundary=b\\n\\n--b\\n\
             Content-Type: text/cloud-config\\nContent-Transfer-Encoding: base64\\n\\n{}\\n--b--\\n' \
             | gzip | base64 -w0",
            BASE64_STANDARD.encode(OWN_CONFIG)
        ));
        let other_home = Mock::start(|_| (200, String::new()));
        let phones_elsewhere =
            format!("{OWN_CONFIG}phone_home: {{url: '{}', post: [hostname]}}\n", other_home.url);
        for documents in [
            json!({"vendordata": OWN_CONFIG}),
            json!({"vendordata_base64": mime}),
            json!({"userdata": phones_elsewhere, "vendordata": "#!/bin/true\n"}),
        ] {
            let mut web: Value = documents.clone();
            web["name"] = "web".into();
            server.apply(json!({"profiles": [{"name": "p", "kernel": "k"}], "instances": [web]}));
            run(&mut server.cli(&["boot", "web", "--profile", "p", "--once"]));
            let ticket = server.admin().send("POST", "/admin/v1/instances/web/ticket", "").json();
            let guest = Guest::new(&image);
            let seed = format!("ds=nocloud-net;s={}/nocloud/", ticket["url"].as_str().unwrap());
            guest.set_dmi(&[("product_serial", &seed)]);
            guest.write(
                "/etc/cloud/cloud.cfg.d/99-test.cfg",
                "datasource_list: [NoCloud]\nnetwork: {config: disabled}\n\
                 cloud_init_modules: [write-files]\ncloud_final_modules: [scripts-vendor, phone-home]\n",
            );
            guest.sh("cloud-init init");
            assert!(netboots(&server));
            guest.sh("cloud-init modules --mode final");
            assert_eq!((netboots(&server), &*guest.read("/mark")), (false, "grüß"), "{documents}");
        }
        assert_eq!(other_home.seen("/").len(), 1);
    });
}

#[test]
fn doctor_checks_the_udp_ports_the_privileges_and_the_loaders() {
    lab(|| {
        let doctor = |prefix: &str, data_dir: &str| {
            let program = binary("firstlight");
            sh(&format!(
                "{prefix} {} doctor --netboot br0 --data-dir {data_dir} || true",
                program.display()
            ))
        };
        let finds = |output: String, text: &str| {
            let output = output.split_whitespace().collect::<Vec<_>>().join(" ");
            assert!(output.contains(text), "{text:?} is not in: {output}");
        };
        finds(doctor("", "/run/data"), "on br0 can be opened ok loaders there is iPXE for BIOS");
        let unprivileged = doctor("setpriv --bounding-set=-all --inh-caps=-all", "/run/data");
        finds(unprivileged, "CAP_NET_BIND_SERVICE");
        let server = serve("");
        let running = doctor("", server.data_dir().to_str().unwrap());
        assert!(!running.contains("FAULT"), "{running}");
        finds(running, "on br0 is left to the running server");
        sh("mount -t tmpfs none /usr/lib/ipxe");
        finds(doctor("", "/run/data"), "FAULT ports cannot listen for DHCP on port 67");
        finds(doctor("", "/run/data"), "FAULT loaders there is no iPXE loader at all");
    });
}
