//! `firstlight unknown` and `firstlight adopt`.

use std::net::IpAddr;

use anyhow::anyhow;
use firstlight_model::{Mac, json::scalar_text};
use reqwest::Method;
use serde_json::{Value, json};

use crate::{client::Connection, table, terminal::print_line};

#[derive(clap::Args)]
pub struct Unknown {
    #[command(flatten)]
    connection: Connection,
}

impl Unknown {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let reply: Value = client.json(client.request(Method::GET, &["unknown"])).await?;
        let rows = reply["strangers"].as_array().into_iter().flatten().map(|stranger| {
            let last = &stranger["last"];
            let mut row = [
                &stranger["mac"],
                &stranger["address"],
                &last["at"],
                &last["step"],
                &last["detail"],
            ]
            .map(|value| scalar_text(value).unwrap_or_default());
            row[2] = table::time(&last["at"]);
            row
        });
        table::print(["MAC", "ADDRESS", "LAST SEEN", "STEP", "DETAIL"], rows)
    }
}

#[derive(clap::Args)]
pub struct Adopt {
    /// As `firstlight unknown` lists it
    #[arg(value_name = "MAC|IP")]
    machine: String,
    /// Its name, and so its host name
    name: String,
    /// An address or CIDR to know it by
    #[arg(long, value_name = "IP")]
    address: Vec<String>,
    /// What it shall netboot
    #[arg(long, value_name = "NAME")]
    profile: Option<String>,
    /// Netboot only until the guest phones home
    #[arg(long, requires = "profile")]
    once: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Adopt {
    pub async fn run(&self) -> anyhow::Result<()> {
        let (mut addresses, mut macs) = (self.address.clone(), Vec::new());
        if self.machine.parse::<IpAddr>().is_ok() {
            addresses.push(self.machine.clone());
        } else {
            macs.push(
                self.machine
                    .parse::<Mac>()
                    .map_err(|error| anyhow!("{error}, nor an IP address"))?,
            );
        }
        let boot =
            self.profile.as_ref().map(|profile| json!({"profile": profile, "once": self.once}));
        let instance = json!({"name": self.name, "addresses": addresses, "macs": macs, "boot": boot, "metadata": {"hostname": self.name}});
        let client = self.connection.open()?;
        client.send(client.request(Method::POST, &["instances"]).json(&instance)).await?;
        print_line(format!("instance {} created", self.name))
    }
}
