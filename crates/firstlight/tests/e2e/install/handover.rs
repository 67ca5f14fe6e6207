//! How UEFI that netboots first gets to the disk. `scripts/bench install` reads the times that this
//! prints; nothing here depends on them.

use std::time::Duration;

use firstlight_testkit::machine::{Boot, Bus, Disk, Firmware, Machine};
use serde_json::json;

use super::{DISK_SIZE, MAC, install, installer_says, with_site};

/// From power-on. The RAM system's kernel says this too, so wait for its end first.
fn installed_kernel_starts(boot: &mut Boot) -> Duration {
    boot.wait_for("EFI stub: Loaded initrd").at
}

#[test]
#[ignore = "slow: scripts/test --full runs it"]
fn uefi_reaches_the_disk_after_the_install_with_the_server_and_without() {
    with_site(|site| {
        let mut server = site.serve_image("debian.raw.zst", json!({}));
        let disk = Disk::blank(Bus::Virtio, DISK_SIZE);
        // With no iPXE in the NIC's ROM, the firmware uses its own network stack.
        let machine = Machine::new(Firmware::Uefi)
            .nic_of_model("virtio-net-pci,romfile=", "tap0", MAC)
            .disk(&disk);
        let _command = install(&server, &[]);
        let mut boot = machine.power_on();
        installer_says(&mut boot, "installed to");
        let rebooted = boot.wait_for("firstlight: rebooting").at;
        let after_install = installed_kernel_starts(&mut boot) - rebooted;
        boot.cut_power();

        let sent = installed_kernel_starts(&mut machine.power_on());
        server.process.wait_for("refused: its `once` is spent");
        server.process.kill();
        let silence = installed_kernel_starts(&mut machine.power_on());
        let seconds = [after_install, sent, silence].map(|time| time.as_secs_f64());
        eprintln!("handover: {:.1} {:.1} {:.1}", seconds[0], seconds[1], seconds[2]);
    });
}
