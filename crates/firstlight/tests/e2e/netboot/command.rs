//! Starting and stopping, and what the command does over HTTP.

use std::{
    net::{TcpListener, UdpSocket},
    process::Command,
};

use firstlight_testkit::{Client, Mock, Process, binary, eventually, sh};

use super::lab::{command, lab, netboot, start};

#[track_caller]
fn assert_fails(command: &mut Command, message: &str) {
    let mut process = Process::start(command);
    assert!(!process.wait().success());
    assert!(process.output().contains(message), "{message:?} is not in: {}", process.output());
}

/// The files that the script names, fetched in its order.
fn files() -> Vec<(u16, String)> {
    let http = Client::new("", None);
    let script = http.get("http://10.9.0.1/_/ipxe?arch=0&mac=52:54:00:00:00:01").is(200).text();
    let urls = script.split_whitespace().filter_map(|word| Some(&word[word.find("http://")?..]));
    let replies = urls.filter(|url| url.contains("/_/file")).map(|url| http.get(url));
    replies.map(|reply| (reply.status, reply.text())).collect()
}

#[test]
fn a_start_that_cannot_work_names_the_cure() {
    lab(|| {
        for (args, message) in [
            ("boot /run/absent", "cannot read /run/absent: No such file"),
            ("boot /run/kernel /run", "cannot read /run: not a regular file"),
            ("boot tftp://host/kernel", "use http, https or file"),
            ("boot /run/kernel --cmdline ;", "cannot use --cmdline: iPXE would take the lone `;`"),
            (&format!("boot /run/kernel --cmdline {}", "a".repeat(2048)), "keeps only 2047"),
            ("boot /run/kernel --ipxe-bios /run/absent", "cannot read --ipxe-bios /run/absent"),
            ("boot /run/kernel -l 10.9.9.9", "it has lo 127.0.0.1/8, br0 10.9.0.1/24"),
            ("boot /run/kernel --file-cache-dir /run/kernel", "choose another --file-cache-dir"),
            ("api localhost:4242", "must look like http://host:port"),
            ("api http://localhost --file-root /run/absent", "cannot use --file-root"),
        ] {
            assert_fails(&mut command(args), message);
        }
        for (port, cure) in [(67, "--dhcp-no-bind"), (69, "other TFTP"), (4011, "other PXE")] {
            let _taken = UdpSocket::bind(("0.0.0.0", port)).unwrap();
            assert_fails(&mut command("boot /run/kernel"), cure);
        }
        for (flags, cure) in
            [(&[][..], "CAP_NET_BIND_SERVICE"), (&["--dhcp-no-bind"], "CAP_NET_RAW")]
        {
            let mut unprivileged = Command::new("setpriv");
            unprivileged.args(["--bounding-set=-all", "--inh-caps=-all"]).arg(binary("firstlight"));
            assert_fails(unprivileged.args(["netboot", "boot", "/run/kernel"]).args(flags), cure);
        }
        let _taken = TcpListener::bind("0.0.0.0:80").unwrap();
        assert_fails(&mut command("boot /run/kernel"), "choose another with --port");
    });
}

#[test]
fn pixiecores_flags_are_taken_and_a_signal_ends_it_cleanly() {
    lab(|| {
        let mirror = Mock::start(|seen| (200, seen.target.clone()));
        let flags = "-d -t -l 10.9.0.1 -p 80 --status-port 80 --bootmsg hi --dhcp-no-bind";
        let mut command = command(&format!("boot kernel {}/initrd {flags}", mirror.url));
        let cmdline = format!(r#"a={{{{ ID "bios" }}}} b={{{{ ID "{}/b" }}}}"#, mirror.url);
        let mut server = start(command.args(["--cmdline", &cmdline]).current_dir("/run"));
        assert_eq!(files(), ["kernel", "/initrd", "bios", "/b"].map(|text| (200, text.to_owned())));
        assert!(server.wait_for("have no effect").starts_with("20"), "-t adds the time");
        assert!(server.terminate().success());
    });
}

#[test]
fn an_https_mirror_must_be_trusted_and_its_files_outlast_a_restart() {
    lab(|| {
        sh("cd /run; chmod 755 .
            new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes'
            $new -subj /CN=ca -keyout ca.key -out ca.pem
            $new -subj /CN=mirror -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
              -addext subjectAltName=IP:10.9.0.1 -addext basicConstraints=CA:FALSE
            cat >nginx.conf <<END
            daemon off; master_process off; pid /run/nginx.pid; events {}
            http { access_log /run/access.log; client_body_temp_path /run/body; server {
              listen 443 ssl; ssl_certificate /run/cert.pem; ssl_certificate_key /run/key.pem;
              root /run; } }\nEND");
        let nginx = ["-e", "stderr", "-c", "/run/nginx.conf"];
        let _nginx = Process::start(Command::new("nginx").args(nginx));
        eventually("nginx", || std::net::TcpStream::connect("10.9.0.1:443").ok());
        let args = "boot https://10.9.0.1/kernel";

        let wary = netboot(args);
        assert_eq!(files()[0].0, 502);
        wary.wait_for("invalid peer certificate");
        drop(wary);

        for _ in 0..2 {
            let mut server = start(command(args).env("SSL_CERT_FILE", "/run/ca.pem"));
            assert_eq!(files(), [(200, "kernel".into())]);
            let saved = || sh("ls /run/cache/firstlight/netboot").contains(".json").then_some(());
            eventually("the cache's label", saved);
            server.terminate();
        }
        let statuses = || Some(sh("cut -d' ' -f9 /run/access.log")).filter(|log| log.len() > 4);
        assert_eq!(eventually("nginx's log", statuses), "200\n304\n");
    });
}
