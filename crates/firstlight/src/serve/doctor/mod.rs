//! `firstlight doctor`: checks what `serve` needs, with the same settings, and changes nothing.

mod images;
mod profiles;
mod report;
mod storage;

use firstlight_manifest::Manifest;
use firstlight_netboot::{Firmware, Listeners};

use self::report::Report;
use super::{Flags, bind, check_leftovers};
use crate::config::Leftovers;

pub async fn run(flags: Flags, leftovers: Leftovers) -> anyhow::Result<()> {
    let mut report = Report::default();
    let manifest = report.check("settings", settings(&flags, &leftovers), |_| "are valid".into());
    for warning in manifest.iter().flat_map(|manifest| &manifest.warnings) {
        report.warn("manifest", warning);
    }
    let is_running = storage::check_directory(&mut report, &flags);
    check_ports(&mut report, &flags, is_running);
    // A running server has already taken its --metadata-source in.
    let catalog = flags.catalog.preview(&flags.storage.directory(), !is_running);
    let catalog = catalog.inspect_err(|error| {
        report.fault("catalog", format!("{error:#}; correct that setting, or leave it out"));
    });
    if flags.lookup.db_enabled {
        check_loaders(&mut report, &flags);
        let stored = storage::check_database(&mut report, &flags, is_running).await;
        let declared = manifest.iter().flat_map(|manifest| manifest.batch.objects());
        let declared = declared.filter_map(|it| it.object.downcast().cloned()).collect();
        profiles::check(&mut report, &flags, catalog.ok(), stored, declared).await;
    }
    report.print()
}

fn settings(flags: &Flags, leftovers: &Leftovers) -> anyhow::Result<Manifest> {
    check_leftovers(flags, leftovers)?;
    flags.oidc.config()?;
    flags.lookup.config()?;
    flags.netboot.subnets(flags.lookup.db_enabled)?;
    Ok(Manifest::load(&flags.apply, &flags.limits.records())?)
}

/// Opens each port and closes it again, which also tries the privileges that it takes.
fn check_ports(report: &mut Report, flags: &Flags, is_running: bool) {
    let https = flags.tls.config(flags.listen).unwrap_or_else(|error| {
        report.fault("https", format!("{error:#}; name a PEM certificate and its key, or neither"));
        None
    });
    let mut note = |what: String, opened: anyhow::Result<()>| match (opened, is_running) {
        (Ok(()), false) => report.ok("ports", format!("{what} can be opened")),
        (Err(error), false) => report.fault("ports", format!("{error:#}")),
        (Err(_), true) => report.ok("ports", format!("{what} is left to the running server")),
        (Ok(()), true) => report.warn(
            "ports",
            format!("the running server does not hold {what}; restart it with these settings"),
        ),
    };
    let tcp = [
        (Some(flags.listen), "--listen"),
        (flags.admin_listen, "--admin-listen"),
        (https.map(|(address, _)| address), "--tls-listen"),
    ];
    for (address, flag) in tcp.into_iter().filter_map(|(address, flag)| Some((address?, flag))) {
        note(format!("{flag} {address}"), bind(address, flag).map(drop));
    }
    let mut faults = Vec::new();
    for interface in flags.netboot.interfaces() {
        match flags.netboot.listen_options(&interface, flags.listen) {
            Ok(options) => {
                let opened = Listeners::bind(options).map(drop).map_err(Into::into);
                note(format!("UDP 67, 69 and 4011 on {interface}"), opened);
            }
            Err(error) => faults.push(error),
        }
    }
    faults.iter().for_each(|error| report.fault("ports", format!("{error:#}")));
}

fn check_loaders(report: &mut Report, flags: &Flags) {
    let loaders = match flags.netboot.shared.loaders() {
        Ok(loaders) => loaders,
        Err(error) => return report.fault("loaders", format!("{:#}", anyhow::anyhow!(error))),
    };
    if flags.netboot.interfaces().is_empty() {
        return;
    }
    let common = [Firmware::Bios, Firmware::Efi64, Firmware::Arm64];
    let found = common.into_iter().filter(|firmware| loaders.get(*firmware).is_ok());
    match found.map(|firmware| firmware.to_string()).collect::<Vec<_>>().join(", ").as_str() {
        "" => report.fault("loaders", "there is no iPXE loader at all; install the ipxe package"),
        found => {
            report.ok("loaders", format!("there is iPXE for {found}"));
            loaders.missing().for_each(|gap| report.warn("loaders", gap));
        }
    }
}
