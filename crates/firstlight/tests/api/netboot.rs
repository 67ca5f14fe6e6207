//! Boot scripts from the inventory, as a machine gets them when its own DHCP server chains to us.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_testkit::{Client, Reply, Server, eventually, firstlight, run, streams::Workshop};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::fixtures::{failure, put};

const WEB: &str = "127.0.1.1";
const WEB_MAC: &str = "52:54:00:00:00:01";
const UNKNOWN_MAC: &str = "52:54:00:00:00:99";

struct Fleet {
    server: Server,
    root: TempDir,
    manifest: Value,
}

/// `web` installs once, from a local kernel. `db` has no boot setting.
fn fleet(flags: &[&str]) -> Fleet {
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("vmlinuz"), "a kernel").unwrap();
    let server = Server::start(&[&["--file-root", root.path().to_str().unwrap()], flags].concat());
    let manifest = json!({
        "profiles": [
            {
                "name": "install",
                "kernel": "vmlinuz",
                "initrd": ["http://ops:secret@127.0.0.1:9/initrd"],
                "cmdline": "rack={{ metadata.rack }}\ns={{ metadata_url }}\n",
            },
            {"name": "probe", "kernel": root.path().join("vmlinuz"), "cmdline": "nic={{ mac }}"},
        ],
        "instances": [
            {
                "name": "web",
                "addresses": [WEB],
                "macs": ["52:54:00:00:00:00", WEB_MAC],
                "metadata": {"rack": 7},
                "boot": {"profile": "install", "once": true},
            },
            {"name": "db", "addresses": ["127.0.1.2"], "macs": ["52:54:00:00:00:02"]},
        ],
    });
    server.apply(&manifest);
    Fleet { server, root, manifest }
}

impl Fleet {
    fn script(&self, mac: &str, from: &str) -> Reply {
        let loader = self.server.guest(from).with("user-agent", "iPXE/1.21.1");
        loader.get(&format!("/_/ipxe?arch=1&mac={mac}"))
    }

    #[track_caller]
    fn assert_refused(&self, mac: &str, from: &str, reason: &str) {
        self.script(mac, from).is(403);
        self.server.process.wait_for(reason);
    }

    /// The path of the URL of ours that follows `before` in `text`.
    #[track_caller]
    fn path_after(&self, text: &str, before: &str) -> String {
        let (_, rest) = text.split_once(&format!("{before}{}", self.server.url)).expect(text);
        rest.split(['\n', '"', '\\']).next().unwrap().to_owned()
    }
}

#[test]
fn once_boots_however_often_it_is_asked_until_the_guest_phones_home() {
    let mut fleet = fleet(&["--require-token"]);
    let scripts = [(); 3].map(|()| fleet.script(WEB_MAC, WEB).is(200).text());
    let kernel = fleet.path_after(&scripts[0], "--name kernel ");
    let metadata_url = fleet.path_after(&scripts[0], "boot kernel initrd=initrd0 rack=7 s=");
    assert!(!scripts[0].contains("secret"));
    fleet.server.restart();

    let guest = fleet.server.guest("127.0.9.9");
    guest.get(&kernel).is(200).says("a kernel");
    guest.get(&format!("{metadata_url}/nocloud/meta-data")).is(200).says("web");
    let vendordata = guest.get(&format!("{metadata_url}/nocloud/vendor-data")).is(200).text();
    assert!(vendordata.starts_with("#cloud-config\nphone_home:"), "{vendordata}");
    let openstack = guest.get(&format!("{metadata_url}/openstack/latest/vendor_data.json")).json();
    assert_eq!(openstack["cloud-init"], vendordata);
    guest.send("POST", &fleet.path_after(&vendordata, "url: \""), "instance_id=x").is(200);

    fleet.server.apply(&fleet.manifest);
    fleet.assert_refused(WEB_MAC, WEB, "its `once` is spent");
    guest.get(&kernel).is(403);
    assert_eq!(guest.get(&format!("{metadata_url}/nocloud/vendor-data")).is(200).text(), "");
    run(&mut fleet.server.cli(&["boot", "web", "--profile", "install", "--once"]));
    fleet.script(WEB_MAC, WEB).is(200);
    assert!(!fleet.server.process.output().contains(&metadata_url[3..]), "a ticket was logged");
}

#[test]
fn a_ticket_goes_only_to_the_machine_or_to_a_boot_network() {
    let fleet = fleet(&["--boot-networks", "127.0.1.0/24", "--trusted-proxies", "127.0.5.5"]);
    fleet.script(WEB_MAC, "127.0.1.77").is(200).says("/t/");
    fleet.assert_refused(WEB_MAC, "127.0.2.1", "nor in --boot-networks");
    fleet.assert_refused(WEB_MAC, "127.0.1.2", "an address of instance db");
    let target = format!("/_/ipxe?arch=1&mac={WEB_MAC}");
    for (proxy, status) in [("127.0.5.5", 200), ("127.0.5.6", 403)] {
        fleet.server.guest(proxy).with("x-forwarded-for", WEB).get(&target).is(status);
    }
    run(&mut fleet.server.cli(&["boot", "web", "--profile", "probe"]));
    fleet.script(WEB_MAC, "127.0.2.1").is(200).says(&format!("boot kernel nic={WEB_MAC}\n"));
}

#[test]
fn the_default_profile_is_only_for_machines_that_have_no_record() {
    fleet(&[]).assert_refused(UNKNOWN_MAC, "127.0.9.9", "there is no --default-profile");
    let fleet = fleet(&["--default-profile", "probe"]);
    fleet.script(UNKNOWN_MAC, "127.0.9.9").is(200).says(&format!("nic={UNKNOWN_MAC}"));
    fleet.assert_refused("52:54:00:00:00:02", "127.0.1.2", "has no `boot` setting");
    let changed = json!({"name": "probe", "kernel": "vmlinuz", "cmdline": "s={{ metadata_url }}/"});
    fleet.server.apply(json!({"profiles": [changed]}));
    fleet.script(UNKNOWN_MAC, "127.0.9.9").is(200).says(&format!("s={}/\n", fleet.server.url));
}

#[test]
fn a_profile_reaches_no_file_outside_a_root_and_a_record_adds_no_parameter() {
    let fleet = fleet(&[]);
    let token = fleet.server.data_dir().join("admin.token");
    std::os::unix::fs::symlink(&token, fleet.root.path().join("link")).unwrap();
    let profile = |kernel: &str| json!({"profiles": [{"name": "install", "kernel": kernel}]});
    let up = format!("../../../../../../..{}", token.display());
    for kernel in [token.to_str().unwrap(), "link", &up] {
        fleet.server.apply(profile(kernel));
        let script = fleet.script(WEB_MAC, WEB).is(200).text();
        fleet.server.guest(WEB).get(&fleet.path_after(&script, "--name kernel ")).is(403);
    }
    fleet.server.process.wait_for("is not under a --file-root");

    fleet.server.apply(&fleet.manifest);
    let boot = json!({"profile": "install"});
    let metadata = json!({"rack": "7 init=/bin/sh"});
    put(
        &fleet.server,
        "web",
        json!({"addresses": [WEB], "macs": [WEB_MAC], "metadata": metadata, "boot": boot}),
    );
    fleet.assert_refused(WEB_MAC, WEB, "profile install: cmdline: {{ metadata.rack }}: the value");
}

#[test]
fn a_profile_that_cannot_work_is_refused_when_it_is_written() {
    let server = Server::start(&[]);
    for (profile, message) in [
        (json!({"kernel": "k", "cmdline": "{{ metadata_uri }}"}), "did you mean `metadata_url`"),
        (json!({"kernel": "k", "cmdline": "a && b"}), "the lone `&&`"),
        (json!({"kernel": "tftp://h/k"}), "kernel: the scheme `tftp`"),
        (json!({"kernel": "k", "initrd": ["http://"]}), "initrd[0]: not a valid URL"),
        (json!({"kernel": "{{ name }}"}), "only `cmdline` is a template"),
    ] {
        server.admin().send("PUT", "/admin/v1/profiles/p", profile).is(400).says(message);
    }
}

#[test]
fn a_pixiecore_boots_from_the_inventory_with_the_admin_token_as_its_password() {
    let fleet = fleet(&["--admin-listen", "127.0.0.1:0"]);
    let anyone = Client::new(&fleet.server.admin_url, None);
    let with_password = |password: &str| {
        let pair = BASE64_STANDARD.encode(format!("pixiecore:{password}"));
        anyone.with("authorization", &format!("Basic {pair}"))
    };
    let (pixiecore, web) =
        (with_password(&fleet.server.token()), "/pixiecore/v1/boot/52:54:00:00:00:01");
    assert!(anyone.get(web).is(401).header("www-authenticate").starts_with("Basic"));
    with_password("wrong").get(web).is(401);
    pixiecore.get("/admin/v1/instances").is(401);
    pixiecore.get(&format!("/pixiecore/v1/boot/{UNKNOWN_MAC}")).is(404);
    pixiecore.get("/pixiecore/v1/boot/web").is(400);
    fleet.server.guest(WEB).bearer(&fleet.server.token()).get(web).is(404);
    anyone.get(&format!("/_/ipxe?arch=1&mac={WEB_MAC}")).is(404);

    let reply = pixiecore.get(web).is(200);
    assert_eq!(reply.json()["initrd"], json!(["http://ops:secret@127.0.0.1:9/initrd"]));
    let guest = fleet.server.guest("127.0.9.9");
    guest.get(&fleet.path_after(&reply.text(), "\"kernel\":\"")).is(200).says("a kernel");
    guest.send("POST", &(fleet.path_after(&reply.text(), "rack=7 s=") + "/phone-home"), "").is(200);
    fleet.server.admin().get(web).is(404).says("spent");
}

#[test]
fn flags_that_cannot_work_stop_the_start_before_any_dhcp() {
    let directory = TempDir::new().unwrap();
    for (flags, message) in [
        ("--netboot nosuch0", "the name nosuch0 and an IPv4 address; it has lo 127.0.0.1/8"),
        ("--dhcp reserved", "needs --netboot"),
        ("--dhcp-subnet 10.0.0.0/24", "needs --dhcp reserved"),
        ("--netboot nosuch0 --dhcp reserved --dhcp-subnet dns=10.0.0.1", "start with a CIDR"),
        ("--netboot nosuch0 --dhcp reserved --dhcp-subnet 10.0.0.0/24,gateway=10.1.0.1", "not in"),
        ("--dhcp-subnet 10.0.0.0/24,router=10.0.0.1", "expected a subnet such as"),
        ("--file-root /no/such", "cannot use --file-root: cannot read /no/such"),
    ] {
        let mut command = firstlight();
        command.args(["serve", "--listen", "127.0.0.1:0", "--data-dir"]).arg(directory.path());
        let output = failure(command.args(flags.split(' ')));
        assert!(output.contains(message), "{output}");
    }
}

#[test]
fn explain_gives_the_real_decision_and_the_timeline_its_steps() {
    let fleet = fleet(&[]);
    let explain = |who: &str| fleet.server.admin().get(&format!("/admin/v1/explain/{who}")).is(200);
    explain("web").says(
        "The profile install, with the kernel vmlinuz, until it phones home. This server has no \
         --netboot",
    );
    explain("db").says("No answer: its instance has no `boot` setting");
    let script = fleet.script(WEB_MAC, WEB).text();
    fleet.server.guest(WEB).get(&fleet.path_after(&script, "--name kernel ")).is(200);
    fleet.server.guest(WEB).get(&fleet.path_after(&script, "--name initrd0 ")).is(502);
    let events = eventually("the events", || {
        explain("web").json()["boots"][0].as_array().filter(|events| events.len() == 3).cloned()
    });
    let steps: Value =
        events.iter().map(|event| json!([event["step"], event["refused"]])).collect();
    assert_eq!(steps, json!([["script", false], ["kernel", false], ["initrd", true]]));
    assert!(!explain("web").text().contains("secret"));
    fs::remove_file(fleet.root.path().join("vmlinuz")).unwrap();
    explain("web").says("No answer: profile install: cannot read");
}

#[test]
fn with_no_firmware_to_ask_an_image_is_taken_for_amd64_and_explain_says_so() {
    let shop = Workshop::default();
    shop.tree("src", &["noble/1/boot-kernel", "noble/1/boot-initrd"]);
    let fleet = fleet(&["--image-metadata-url", shop.path("src").to_str().unwrap()]);
    for (image, status, is_assumed) in [
        (json!({"release": "noble"}), 200, true),
        (json!({"release": "jammy"}), 404, true),
        (json!({"release": "noble", "arch": "amd64"}), 200, false),
        (json!({"release": "noble", "arch": "arm64"}), 404, false),
    ] {
        fleet.server.apply(json!({"profiles": [{"name": "install", "image": image}]}));
        let admin = fleet.server.admin();
        admin.get(&format!("/pixiecore/v1/boot/{WEB_MAC}")).is(status);
        let text = admin.get("/admin/v1/explain/web").text();
        assert_eq!(text.contains("so this assumes amd64"), is_assumed, "{text}");
    }
}

#[test]
fn a_download_that_breaks_before_its_first_byte_is_logged() {
    let (fleet, mirror) = (fleet(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    let kernel = format!("http://{}/k", mirror.local_addr().unwrap());
    fleet.server.apply(json!({"profiles": [{"name": "install", "kernel": kernel}]}));
    let path = fleet.path_after(&fleet.script(WEB_MAC, WEB).text(), "--name kernel ");
    let mut machine = TcpStream::connect(&fleet.server.url["http://".len()..]).unwrap();
    write!(machine, "GET {path} HTTP/1.1\r\nHost: server\r\n\r\n").unwrap();

    let (mut download, _) = mirror.accept().unwrap();
    assert!(BufReader::new(&download).lines().any(|line| line.unwrap().is_empty()));
    download.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n").unwrap();
    fleet.server.process.wait_for(&format!("sending {kernel}"));
    drop(download);
    fleet.server.process.wait_for(&format!("cannot fetch {kernel}"));
}
