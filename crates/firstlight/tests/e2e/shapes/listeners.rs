//! Every kind of listener, each put through the whole suite.

use std::{
    fs::{self, File},
    net::TcpStream,
    os::{fd::AsFd, unix::net::UnixStream},
    sync::Arc,
    thread,
};

use firstlight_testkit::{Mmds, Netns, Process, Server, eventually, firstlight, sealed, sh};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::json;
use tokio_rustls::rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned,
    crypto::aws_lc_rs::default_provider,
    pki_types::{CertificateDer, pem::PemObject},
};

use super::{
    Listener, Upload,
    wire::{TIMEOUT, Wire},
};
use crate::tls::certify;

const SCRIPT: &str = "/_/ipxe?arch=1&mac=52:54:00:00:00:01";
const PHONE_HOME: Upload = Upload { line: "POST /phone-home", status: 200 };

fn tcp(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address.trim_start_matches("http://")).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(TIMEOUT).unwrap();
    stream
}

/// From the guest behind `tap0`. A socket stays in the namespace where it was made.
fn from_tap() -> Wire {
    let connect = thread::spawn(|| {
        let guest = File::open("/run/netns/tap0").unwrap();
        move_into_link_name_space(guest.as_fd(), Some(LinkNameSpaceType::Network)).unwrap();
        tcp("169.254.169.254:80")
    });
    Wire::new(connect.join().unwrap())
}

fn serve(flags: &[&str]) -> Server {
    let server = Server::start(flags);
    server.apply(json!({
        "profiles": [{"name": "p", "kernel": "http://127.0.0.1:9/k", "cmdline": "marker"}],
        "instances": [{
            "name": "web",
            "addresses": ["127.0.0.1"],
            "macs": ["52:54:00:00:00:01", Netns::MAC],
            "tap": {"node": "hv1", "name": "tap0"},
            "metadata": {"hostname": "marker"},
            "boot": {"profile": "p"},
        }],
    }));
    server
}

fn guest_routes<'a>(connect: impl Fn() -> Wire + 'a) -> Listener<'a> {
    let mut listener = Listener::new(connect, "/latest/meta-data/hostname", PHONE_HOME);
    listener.headers = "Metadata-Flavor: Google\r\n".into();
    listener.watch = Some("/computeMetadata/v1/instance/hostname?wait_for_change=true");
    listener
}

#[track_caller]
fn assert_holds_nothing(server: &Server) {
    eventually("every place to be free", || {
        let metrics = server.admin().get("/metrics").text();
        let gauges = ["\nfirstlight_watchers 0\n", "\nfirstlight_connections 1\n"];
        gauges.iter().all(|gauge| metrics.contains(gauge)).then_some(())
    });
}

#[test]
fn guests() {
    sealed(|| {
        let server = serve(&[]);
        guest_routes(|| Wire::new(tcp(&server.url))).check();
        assert_holds_nothing(&server);
    });
}

#[test]
fn guests_over_tls() {
    sealed(|| {
        certify("server");
        let server = serve(&["--tls-cert=/run/server.crt", "--tls-key=/run/server.key"]);
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file("/run/server.crt").unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let config = Arc::new(builder.with_root_certificates(roots).with_no_client_auth());
        let connect = || {
            let session = ClientConnection::new(config.clone(), "127.0.0.1".try_into().unwrap());
            Wire::new(StreamOwned::new(session.unwrap(), tcp("127.0.0.1:8443")))
        };
        guest_routes(connect).check();
        assert_holds_nothing(&server);
    });
}

#[test]
fn guests_on_a_tap() {
    sealed(|| {
        let _guest = Netns::new("tap0");
        let server = serve(&["--node", "hv1"]);
        eventually("the filter", || {
            sh("tc filter show dev tap0 ingress").contains("direct-action").then_some(())
        });
        guest_routes(from_tap).check();
        assert_holds_nothing(&server);
    });
}

#[test]
fn admins() {
    sealed(|| {
        let server = serve(&["--admin-listen", "127.0.0.1:0"]);
        let upload = Upload { line: "PATCH /admin/v1/instances/web", status: 200 };
        let connect = || Wire::new(tcp(&server.admin_url));
        let mut listener = Listener::new(connect, "/admin/v1/instances/web", upload);
        listener.headers = format!("Authorization: Bearer {}\r\n", server.token());
        listener.check();
        assert_holds_nothing(&server);
    });
}

#[test]
fn scripts_from_the_inventory() {
    sealed(|| {
        let server = serve(&[]);
        let upload = Upload { line: "POST /_/ipxe", status: 405 };
        Listener::new(|| Wire::new(tcp(&server.url)), SCRIPT, upload).check();
        assert_holds_nothing(&server);
    });
}

#[test]
fn catalog_files() {
    sealed(|| {
        let server = serve(&[]);
        let images = server.data_dir().join("catalog/images");
        fs::create_dir_all(&images).unwrap();
        fs::write(images.join("disk"), "marker".repeat(50_000)).unwrap();
        let upload = Upload { line: "PUT /catalog/images/disk", status: 405 };
        Listener::new(|| Wire::new(tcp(&server.url)), "/catalog/images/disk", upload).check();
        assert_holds_nothing(&server);
    });
}

#[test]
fn netboot_alone() {
    sealed(|| {
        let arguments =
            "netboot boot http://127.0.0.1:9/k --cmdline marker --file-cache-dir /run/c";
        let netboot = Process::start(firstlight().args(arguments.split(' ')));
        netboot.wait_for("ready for machines");
        let upload = Upload { line: "POST /_/ipxe", status: 405 };
        Listener::new(|| Wire::new(tcp("127.0.0.1:80")), SCRIPT, upload).check();
    });
}

#[test]
fn the_mmds_host_api() {
    sealed(|| {
        let mmds = Mmds::start(&[]);
        mmds.put("/mmds", json!({"key": "marker"}));
        let connect = || {
            let stream = UnixStream::connect(&mmds.socket).unwrap();
            stream.set_read_timeout(TIMEOUT).unwrap();
            Wire::new(stream)
        };
        let upload = Upload { line: "PATCH /mmds", status: 204 };
        let mut listener = Listener::new(connect, "/mmds", upload);
        listener.head_status = 400;
        listener.has_raw_paths = true;
        listener.has_timeout = false;
        listener.check();

        let declared = "PUT /mmds HTTP/1.1\r\nContent-Length: 51201\r\n\r\n{}";
        let refusal = connect().send(declared).reply();
        assert!(refusal.status == 400 && refusal.body.contains("51201"), "{refusal:?}");
    });
}

#[test]
fn the_mmds_guest_api() {
    sealed(|| {
        let (mmds, _guest) = (Mmds::start(&[]), Netns::new("tap0"));
        mmds.attach("default", "tap0", json!({}));
        mmds.put("/mmds", json!({"a": {"key": "marker"}}));
        let upload = Upload { line: "PUT /latest/api/token", status: 400 };
        let mut listener = Listener::new(from_tap, "/a/key", upload);
        listener.watch = Some("/a/key?wait_for_change=true");
        listener.head_status = 405;
        listener.has_raw_paths = true;
        listener.takes_bodies = false;
        listener.check();
        eventually("every place to be free", || {
            let count = |name| mmds.counter("default", name);
            (count("connections_created") == count("connections_destroyed")).then_some(())
        });
    });
}
