//! An emulated machine whose disks and UEFI variables outlast a boot, for tests that install.
//!
//! ```no_run
//! use firstlight_testkit::machine::{Bus, Disk, Firmware, Machine};
//!
//! let disk = Disk::blank(Bus::Nvme, 2 << 30).serial("S1");
//! let machine = Machine::new(Firmware::Uefi).nic("tap0", "52:54:00:12:34:56").disk(&disk);
//! let mut boot = machine.power_on();
//! let line = boot.wait_for("writing");
//! println!("{:?} after power-on: {}", line.at, line.text);
//! boot.cut_power();
//! machine.power_on().wait_for_prompt("login:");
//! ```

use std::{
    fs::{self, File},
    io::Read,
    path::Path,
    process::Command,
    sync::Arc,
};

use aws_lc_rs::digest::{Context, SHA256};
use tempfile::{NamedTempFile, TempPath};

pub use crate::serial::{Boot, Line};
use crate::{run, sealed::assert_sealed};

const OVMF_CODE: &str = "/usr/share/OVMF/OVMF_CODE_4M.fd";
const OVMF_VARIABLES: &str = "/usr/share/OVMF/OVMF_VARS_4M.fd";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Firmware {
    Bios,
    Uefi,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bus {
    Virtio,
    /// A machine has six ports.
    Ahci,
    Nvme,
}

/// A sparse raw file, deleted when the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Disk {
    file: Arc<TempPath>,
    bus: Bus,
    serial: Option<String>,
}

impl Disk {
    pub fn blank(bus: Bus, size: u64) -> Self {
        let file = NamedTempFile::new().unwrap();
        file.as_file().set_len(size).unwrap();
        Self { file: Arc::new(file.into_temp_path()), bus, serial: None }
    }

    /// Starts with a copy of the raw `image`.
    pub fn holding(bus: Bus, size: u64, image: &Path) -> Self {
        assert!(image.metadata().unwrap().len() <= size, "{} does not fit", image.display());
        let disk = Self::blank(bus, size);
        run(Command::new("cp").arg("--sparse=always").args([image, disk.path()]));
        File::options().write(true).open(disk.path()).unwrap().set_len(size).unwrap();
        disk
    }

    /// Without this it is `DISK0`, `DISK1` and so on. A guest sees at most 20 characters.
    #[must_use]
    pub fn serial(self, serial: &str) -> Self {
        Self { serial: Some(serial.to_owned()), ..self }
    }

    pub fn path(&self) -> &Path {
        &self.file
    }

    /// Of all that it holds, to show that a guest has not written to it.
    pub fn sha256(&self) -> String {
        let mut file = File::open(self.path()).unwrap();
        let mut context = Context::new(&SHA256);
        let mut buffer = vec![0; 1 << 20];
        while let length @ 1.. = file.read(&mut buffer).unwrap() {
            context.update(&buffer[..length]);
        }
        context.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// A q35 with one processor and a serial port. Its firmware tries its NICs and disks in the order
/// that they were added, and a reboot starts it again.
#[must_use]
pub struct Machine {
    arguments: Vec<String>,
    memory_mib: u32,
    disks: Vec<Disk>,
    nics: usize,
    /// Off, the firmware's own order holds.
    sets_boot_order: bool,
    /// Each is a `-device` that can be booted.
    devices: Vec<String>,
    uefi_variables: Option<TempPath>,
}

impl Machine {
    pub fn new(firmware: Firmware) -> Self {
        let uefi_variables = (firmware == Firmware::Uefi).then(|| {
            let copy = NamedTempFile::new().unwrap().into_temp_path();
            fs::copy(OVMF_VARIABLES, &copy).expect("OVMF (Debian: ovmf) is installed");
            copy
        });
        Self {
            arguments: Vec::new(),
            memory_mib: 512,
            disks: Vec::new(),
            nics: 0,
            sets_boot_order: true,
            devices: Vec::new(),
            uefi_variables,
        }
    }

    /// In place of 512.
    pub fn memory_mib(self, memory_mib: u32) -> Self {
        Self { memory_mib, ..self }
    }

    pub fn disk(mut self, disk: &Disk) -> Self {
        let number = self.disks.len();
        let device = match disk.bus {
            Bus::Virtio => "virtio-blk-pci".to_owned(),
            Bus::Nvme => "nvme".to_owned(),
            Bus::Ahci => {
                let port = self.disks.iter().filter(|other| other.bus == Bus::Ahci).count();
                format!("ide-hd,bus=ide.{port}")
            }
        };
        let serial = disk.serial.clone().unwrap_or_else(|| format!("DISK{number}"));
        self.devices.push(format!("{device},drive=disk{number},serial={serial}"));
        self.disks.push(disk.clone());
        // The host need not flush: it keeps what QEMU wrote, even when QEMU is killed.
        let path = disk.path().display();
        let drive =
            format!("if=none,id=disk{number},format=raw,cache=unsafe,discard=unmap,file={path}");
        self.arguments(&["-drive", &drive])
    }

    /// A virtio NIC on the tap device `tap`, which must exist. Only inside `sealed`.
    pub fn nic(self, tap: &str, mac: &str) -> Self {
        self.nic_of_model("virtio-net-pci", tap, mac)
    }

    /// Like [`Self::nic`], for another of QEMU's devices, such as `e1000e`.
    pub fn nic_of_model(mut self, model: &str, tap: &str, mac: &str) -> Self {
        assert_sealed();
        let id = format!("nic{}", self.nics);
        self.nics += 1;
        self.devices.push(format!("{model},netdev={id},mac={mac}"));
        self.arguments(&["-netdev", &format!("tap,id={id},ifname={tap},script=no,downscript=no")])
    }

    /// Boots these with no loader. The console is the serial port.
    pub fn kernel(self, kernel: &Path, initrd: &Path, cmdline: &str) -> Self {
        // On a busy host the kernel would miss an emulated timer's ticks, and panic.
        let cmdline = format!("console=ttyS0 no_timer_check {cmdline}");
        let [kernel, initrd] = [kernel, initrd].map(Path::to_string_lossy);
        self.arguments(&["-kernel", &kernel, "-initrd", &initrd, "-append", &cmdline])
    }

    /// Leaves the boot order to the UEFI variables. Otherwise OVMF rewrites `BootOrder` at every
    /// start, and so hides what a guest has put there.
    pub fn without_boot_order(self) -> Self {
        Self { sets_boot_order: false, ..self }
    }

    /// More for QEMU, such as `-no-reboot`.
    pub fn arguments(mut self, arguments: &[&str]) -> Self {
        self.arguments.extend(arguments.iter().map(|argument| (*argument).to_owned()));
        self
    }

    /// The machine runs until it powers off, or the result is dropped.
    pub fn power_on(&self) -> Boot<'_> {
        // setpriv ends QEMU even if the test is killed.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL", "qemu-system-x86_64", "-accel", "tcg", "-M", "q35"]);
        qemu.args(["-nodefaults", "-nographic", "-serial", "stdio"]);
        qemu.args(["-m", &self.memory_mib.to_string()]);
        // An emulated processor is slow to gather entropy, and host keys wait for it.
        qemu.args(["-device", "virtio-rng-pci"]);
        if let Some(variables) = &self.uefi_variables {
            qemu.args(["-drive", &format!("if=pflash,format=raw,readonly=on,file={OVMF_CODE}")]);
            qemu.args(["-drive", &format!("if=pflash,format=raw,file={}", variables.display())]);
        }
        qemu.args(&self.arguments);
        // Index 0 is that of a kernel given to QEMU.
        for (index, device) in (1..).zip(&self.devices) {
            match self.sets_boot_order {
                true => qemu.args(["-device", &format!("{device},bootindex={index}")]),
                false => qemu.args(["-device", device]),
            };
        }
        Boot::start(qemu)
    }
}
