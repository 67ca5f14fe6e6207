//! `firstlight install`: arms machines, and follows them until they are up.

mod display;
mod follow;
mod login;
mod order;
mod standalone;

use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use firstlight_fleet::{Attempt, AttemptState};
use serde::Deserialize;

use self::{order::Order, standalone::Standalone};
use crate::{
    client::{Client, Connection},
    config::values::positive_duration,
    serve::TemporaryFlags,
    signals::Hangups,
    terminal::{confirm, note, print_line, warn},
};

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("machines").required(true).args(["names", "group", "netboot"]))]
pub struct Install {
    /// The instances' names or ids
    #[arg(value_name = "NAME")]
    names: Vec<String>,
    /// Every machine of this group
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// A profile with an `install` [default: the one that each machine's `boot` names]
    #[arg(long, value_name = "NAME", conflicts_with = "netboot")]
    profile: Option<String>,
    /// Arm the machines and return, without waiting for the image to be checked
    #[arg(long, conflicts_with = "netboot")]
    no_wait: bool,
    #[command(flatten)]
    terms: Terms,
    #[command(flatten)]
    standalone: Standalone,
    #[command(flatten)]
    temporary: TemporaryFlags,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
struct Terms {
    /// Allow a disk that holds something, all of which is then destroyed
    #[arg(long)]
    erase: bool,
    /// Do not ask before erasing
    #[arg(short, long)]
    yes: bool,
    /// Say what would be installed where, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Stop waiting for a machine that has been silent for this long
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = positive_duration)]
    timeout: Duration,
    /// The user in the printed ssh line [default: the distribution's, told by the image's name]
    #[arg(long, value_name = "USER")]
    ssh_user: Option<String>,
}

#[derive(Deserialize)]
struct Member {
    id: String,
    name: Option<String>,
    status: MemberStatus,
}

#[derive(Deserialize)]
struct MemberStatus {
    attempt: Option<Attempt>,
}

impl Install {
    pub async fn run(self) -> anyhow::Result<()> {
        let Some(machine) = self.standalone.describe()? else { return self.with_server().await };
        // Caught, so that the temporary server's files are removed.
        let mut signals = Hangups::catch()?.and_stop_signals()?;
        let cache = self.connection.directory();
        let (interface, roots) = (&machine.interface, &machine.roots);
        let server =
            self.temporary.start(interface, machine.leases, roots, &cache, machine.manifest);
        let server = server.await?;
        let client = server.connection.open()?;
        let order =
            Order::new(vec![machine.name], Some(standalone::PROFILE.to_owned()), self.terms.erase);
        let install = async {
            let Some(installs) = self.terms.arm(&client, order, true).await? else { return Ok(()) };
            note(format!("serving on {interface}, port {}", server.listen.port()));
            self.terms.follow(&client, &installs, false).await
        };
        tokio::select! {
            outcome = install => outcome,
            () = signals.stop() => Err(anyhow!("interrupted; a disk that was being written will not boot")),
            part = server.app.failure() => Err(anyhow!("{part} has failed")),
        }
    }

    async fn with_server(self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let mut keys = self.names;
        if let Some(group) = &self.group {
            let members: Vec<Member> = client.brief_instances(Some(group)).await?;
            ensure!(!members.is_empty(), "group {group} has no members");
            for Member { id, name, status } in members {
                // Its installer would only refuse its disk, and keep it down at its next start.
                if !self.terms.erase
                    && status.attempt.is_some_and(|it| it.state == AttemptState::Up)
                {
                    note(format!(
                        "{} is up, and is left alone; --erase installs it again",
                        name.unwrap_or(id)
                    ));
                } else {
                    keys.push(id);
                }
            }
            if keys.is_empty() {
                return Ok(());
            }
        }
        let order = Order::new(keys, self.profile, self.terms.erase);
        let Some(installs) = self.terms.arm(&client, order, !self.no_wait).await? else {
            return Ok(());
        };
        if self.no_wait {
            let armed = |install: &order::Install| {
                print_line(format!("instance {} is armed", install.label()))
            };
            return installs.iter().try_for_each(armed);
        }
        self.terms.follow(&client, &installs, true).await
    }
}

impl Terms {
    /// `None` for a dry run. If it `waits`, nothing is armed until the image is known to be right.
    async fn arm(
        &self,
        client: &Client,
        order: Order,
        waits: bool,
    ) -> anyhow::Result<Option<Vec<order::Install>>> {
        let preview = order.preview(client).await?;
        for install in &preview.installs {
            let line = install.describe(self.erase);
            if self.dry_run { print_line(line)? } else { note(line) }
        }
        preview.warnings.iter().for_each(|warning| warn(&warning.message));
        if !self.erase && !preview.warnings.is_empty() {
            note("Without --erase, the installer will refuse a disk that holds anything.");
        }
        if self.dry_run {
            note("nothing was changed (--dry-run)");
            return Ok(None);
        }
        if self.erase && !self.yes {
            let question = match preview.installs.as_slice() {
                [one] => format!("Destroy everything on that disk of {}?", one.label()),
                many => {
                    format!("Destroy everything on those disks of these {} machines?", many.len())
                }
            };
            tokio::task::spawn_blocking(move || confirm(&question)).await??;
        }
        preview.prepare(client, waits).await?;
        Ok(Some(order.arm(client, &preview).await?))
    }

    async fn follow(
        &self,
        client: &Client,
        installs: &[order::Install],
        has_server: bool,
    ) -> anyhow::Result<()> {
        let failures = follow::until_done(client, installs, self.timeout).await?;
        for install in installs.iter().filter(|it| !failures.contains(&it.label())) {
            login::print(client, install, self.ssh_user.as_deref(), has_server).await?;
        }
        let cure =
            if has_server { "; `firstlight explain` and `firstlight logs` say more" } else { "" };
        match failures.as_slice() {
            [] => Ok(()),
            [one] => bail!("{one} did not come up{cure}"),
            many => bail!(
                "{} of {} machines did not come up: {}{cure}",
                many.len(),
                installs.len(),
                many.join(", ")
            ),
        }
    }
}
