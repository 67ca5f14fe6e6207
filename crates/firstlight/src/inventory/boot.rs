//! `firstlight boot`.

use reqwest::Method;
use serde_json::{Value, json};

use crate::{client::Connection, terminal::print_line};

#[derive(clap::Args)]
pub struct Boot {
    /// The instance's name or id
    name: String,
    /// What it shall boot
    #[arg(long, value_name = "NAME", required_unless_present = "disk")]
    profile: Option<String>,
    /// Netboot only until its installer reports `installed` or the guest phones home, and then
    /// leave it to its disk
    #[arg(long)]
    once: bool,
    /// Leave it to its disk, and cancel an attempt that is under way
    #[arg(long, conflicts_with_all = ["profile", "once"])]
    disk: bool,
    #[command(flatten)]
    connection: Connection,
}

impl Boot {
    pub async fn run(&self) -> anyhow::Result<()> {
        let name = &self.name;
        let client = self.connection.open()?;
        let path = ["instances", name, "boot"];
        let Some(profile) = self.profile.as_ref().filter(|_| !self.disk) else {
            client.send(client.request(Method::DELETE, &path)).await?;
            return print_line(format!("instance {name} will boot from its disk"));
        };
        let boot = json!({"profile": profile, "once": self.once});
        let stored: Value = client.json(client.request(Method::POST, &path).json(&boot)).await?;
        // A profile that installs is booted once, whatever was asked.
        let when = if self.once || stored["boot"]["once"] == true { "once" } else { "every time" };
        print_line(format!("instance {name} will netboot {profile} {when}"))
    }
}
