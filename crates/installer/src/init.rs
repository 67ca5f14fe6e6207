//! The life of process 1. It never ends, since the kernel would panic.

use std::{env, fs, path::Path, process, thread, time::Duration};

use anyhow::Context;
use rustix::{
    mount::{MountFlags, mount},
    system::{RebootCommand, reboot},
};

use crate::{
    cmdline::Cmdline,
    drivers::Drivers,
    hardware::Sysfs,
    install::{self, Machine, Outcome},
    log::Log,
    network,
    server::Server,
};

const MARKER: &str = "/etc/firstlight-ramdisk";
const DISK_TIMEOUT: Duration = Duration::from_secs(90);
/// How long the server may be away.
const OUTAGE_TIMEOUT: Duration = Duration::from_mins(15);
/// For a serial console to send its last lines.
const REBOOT_DELAY: Duration = Duration::from_millis(300);

/// Whether this process is the RAM system's `/init`. A container's process 1 is not.
pub fn is_init() -> bool {
    process::id() == 1
        && env::args_os().next().is_some_and(|name| name == "/init")
        && Path::new(MARKER).exists()
}

/// Installs and reboots. After a failure it stays up, so that the reason can be read and the
/// machine does not try again and again.
///
/// # Panics
///
/// Unless [`is_init`], since it would take over the machine.
pub fn init() -> ! {
    assert!(is_init(), "the installer runs only as /init of the RAM system");
    let mounted = mount_kernel_file_systems();
    let log = Log::to_consoles();
    log.line(concat!("installer ", env!("CARGO_PKG_VERSION")));
    match mounted.and_then(|()| install::catch_panic(|| run(&log))) {
        Ok(Outcome::Installed) => restart(&log),
        Ok(Outcome::Stopped) => {}
        Err(error) => log.line(format!("FAILED: {error:#}")),
    }
    log.line("Stopped. This machine stays as it is until it is restarted.");
    loop {
        thread::park();
    }
}

fn run(log: &Log) -> anyhow::Result<Outcome> {
    let cmdline = fs::read("/proc/cmdline").context("cannot read the kernel's cmdline")?;
    let cmdline = Cmdline::parse(&String::from_utf8_lossy(&cmdline));
    let sysfs = Sysfs::new("/sys");
    // First, so that even a machine with a wrong cmdline has its keyboard.
    let drivers = Drivers::start(&sysfs, &cmdline, log)?;
    let server = Server::new(cmdline.url()?, OUTAGE_TIMEOUT);
    let efivars = sysfs.efivars();
    if efivars.exists()
        && let Err(error) = mount("efivarfs", &efivars, "efivarfs", MountFlags::empty(), None)
    {
        log.warn(format!("cannot mount efivarfs: {error}"));
    }
    network::connect(&sysfs, cmdline.boot_mac()?, log)?;
    let machine = Machine {
        sysfs,
        devices: "/dev".into(),
        has_settled: &|| drivers.has_settled(),
        disk_timeout: DISK_TIMEOUT,
    };
    Ok(install::run(&machine, &server, log))
}

fn mount_kernel_file_systems() -> anyhow::Result<()> {
    for (kind, path) in [("devtmpfs", "/dev"), ("proc", "/proc"), ("sysfs", "/sys")] {
        mount(kind, path, kind, MountFlags::NOSUID, None).with_context(|| {
            format!("cannot mount {kind} on {path}; build the RAM system from a kernel that has it")
        })?;
    }
    Ok(())
}

fn restart(log: &Log) {
    log.line("rebooting");
    rustix::fs::sync();
    thread::sleep(REBOOT_DELAY);
    if let Err(error) = reboot(RebootCommand::Restart) {
        log.line(format!("cannot reboot: {error}; the install is whole, so restart the machine"));
    }
}
