//! A server that runs in a terminal.

use std::{net::TcpStream, process::Command};

use firstlight_testkit::{Process, binary, eventually, sealed, sh};

#[test]
fn sighup_stops_a_server_only_if_its_terminal_has_been_closed() {
    sealed(|| {
        let program = binary("firstlight");
        for arguments in [
            "serve --listen 127.0.0.1:80 --data-dir /run/data",
            "netboot boot http://127.0.0.1:9/kernel --file-cache-dir /run/cache",
        ] {
            let line = format!("echo $$ >/run/pid; exec '{}' {arguments}", program.display());
            let mut command = Command::new("script");
            command.env_clear().args(["--quiet", "--flush", "--command", &line, "/dev/null"]);
            let mut terminal = Process::start(&mut command);
            terminal.wait_for("ready");
            sh("kill -HUP $(</run/pid)");
            terminal.wait_for("reload");
            TcpStream::connect("127.0.0.1:80").unwrap();
            terminal.kill();
            eventually("the stop", || TcpStream::connect("127.0.0.1:80").err());
        }
    });
}
