//! A real PgBouncer, in front of a [`Postgres`].

use std::{
    fs,
    net::{SocketAddr, TcpListener},
    process::Command,
};

use crate::{Postgres, Process, postgres::drop_root};

pub struct PgBouncer {
    pub address: SocketAddr,
    _process: Process,
}

impl PgBouncer {
    /// `settings` are lines for its `[pgbouncer]` section, such as `pool_mode = transaction`.
    pub fn start(postgres: &Postgres, settings: &str) -> Self {
        let ip = postgres.address.ip();
        let address = TcpListener::bind((ip, 0)).unwrap().local_addr().unwrap();
        let users = postgres.data_dir().join("pgbouncer-users");
        fs::write(&users, format!("\"firstlight\" \"{}\"\n", postgres.password)).unwrap();
        let config = postgres.data_dir().join(format!("pgbouncer-{}.ini", address.port()));
        let text = format!(
            "[databases]\n* = host={ip} port={}\n\
             [pgbouncer]\nlisten_addr = {ip}\nlisten_port = {}\nunix_socket_dir =\n\
             auth_type = plain\nauth_file = {}\n{settings}\n",
            postgres.address.port(),
            address.port(),
            users.display(),
        );
        fs::write(&config, text).unwrap();
        let mut command = Command::new("/usr/sbin/pgbouncer");
        let process = Process::start(drop_root(command.env_clear().arg(config)));
        process.wait_for("process up");
        Self { address, _process: process }
    }
}
