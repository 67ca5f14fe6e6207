//! A sealed network on which this server is 169.254.169.254, and one guest calls it.

use std::fs;

use firstlight_testkit::{Guest, Server, repository, sealed, sh};
use serde_json::Value;

pub struct Cloud {
    pub server: Server,
    pub guest: Guest,
    /// The example's Equinix record, which is the guest's.
    pub metadata: Value,
}

impl Cloud {
    /// `flags` are the server's.
    pub fn run(flags: &[&str], test: impl FnOnce(Self)) {
        let image = Guest::image();
        sealed(|| {
            sh("ip address add 169.254.169.254/32 dev lo; ip address add 198.51.100.43/32 dev lo
                ip route replace local 169.254.169.254 dev lo table local src 198.51.100.43");
            let server = Server::start(&[&["--listen", "0.0.0.0:80"], flags].concat());
            let record =
                fs::read_to_string(repository().join("examples/equinix-record.json")).unwrap();
            server.admin().send("POST", "/device-metadata", &record).is(200);
            let metadata = serde_json::from_str::<Value>(&record).unwrap()["metadata"].take();
            test(Self { server, guest: Guest::new(&image), metadata });
        });
    }

    pub fn path(&self) -> String {
        format!("/admin/v1/instances/{}", self.metadata["id"].as_str().unwrap())
    }

    pub fn patch(&self, patch: Value) {
        self.server.admin().send("PATCH", &self.path(), patch).is(200);
    }

    /// Runs Python in the guest, and reads the JSON that it prints.
    pub fn python(&self, program: &str) -> Value {
        self.guest.write("/program.py", program);
        serde_json::from_str(&self.guest.sh("python3 /program.py")).unwrap()
    }
}
