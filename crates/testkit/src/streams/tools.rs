//! Other people's simplestreams clients, fetched once into `target/`. Nothing is installed.

use std::{path::PathBuf, process::Command};

use crate::{cached, run};

const REFERENCE: &str = "python-simplestreams==0.1.0.post59";

/// `sstream-query` or `sstream-mirror`.
pub fn reference_tool(name: &str) -> PathBuf {
    let environment = cached("python-simplestreams", |directory| {
        run(Command::new("python3").args(["-m", "venv"]).arg(directory));
        run(Command::new(directory.join("bin/pip")).args(["install", "--quiet", REFERENCE]));
    });
    environment.join("bin").join(name)
}

pub fn lxc() -> PathBuf {
    let unpack = "{ apt-get -qq download lxd-client || { apt-get -qq update && apt-get -qq download lxd-client; }; } \
                  && dpkg-deb --extract lxd-client_*.deb . && rm lxd-client_*.deb";
    let root = cached("lxd-client", |directory| {
        run(Command::new("sh").args(["-c", unpack]).current_dir(directory));
    });
    root.join("usr/bin/lxc")
}
