//! Debian's own cloud-init, Ignition and botocore, in a chroot.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{cached, run, sealed::assert_sealed, sh};

const PACKAGES: &str = "cloud-init,iproute2,ignition,python3-botocore,curl,openssh-client";

/// A guest's file system. What is written to it is lost when the test ends.
pub struct Guest {
    root: PathBuf,
}

impl Guest {
    /// Builds the file system on first use. That needs the network, so call it before `sealed`.
    pub fn image() -> PathBuf {
        cached("guest", |directory| {
            let mut mmdebstrap = Command::new("mmdebstrap");
            mmdebstrap.args(["--variant=essential", &format!("--include={PACKAGES}"), "bookworm"]);
            run(mmdebstrap.arg(directory));
        })
    }

    /// Mounts a fresh copy of [`Self::image`]. Only inside `sealed`.
    pub fn new(image: &Path) -> Self {
        assert_sealed();
        let layers = tempfile::tempdir_in("/run").unwrap().keep();
        let (image, at) = (image.display(), layers.display());
        sh(&format!(
            "cd '{at}'; mkdir upper work root
             mount -t overlay overlay -o 'lowerdir={image},upperdir=upper,workdir=work' root
             mount -t proc proc root/proc; mount -t sysfs sysfs root/sys
             mount -t tmpfs tmpfs root/dev
             for node in null zero random urandom; do
                 touch root/dev/$node; mount --bind /dev/$node root/dev/$node
             done
             : > root/etc/resolv.conf"
        ));
        Self { root: layers.join("root") }
    }

    /// Gives the guest the DMI values that firmware would, such as `product_name`.
    pub fn set_dmi(&self, values: &[(&str, &str)]) {
        // Some kernels have no DMI, so /sys/class is replaced, but for the network devices.
        let root = self.root.display();
        sh(&format!(
            "cd '{root}'; mkdir -p run/net; mount --bind sys/class/net run/net
             mount -t tmpfs tmpfs sys/class; mkdir -p sys/class/net sys/class/dmi/id
             mount --bind run/net sys/class/net"
        ));
        for (name, value) in values {
            self.write(&format!("/sys/class/dmi/id/{name}"), &format!("{value}\n"));
        }
    }

    /// Where a path of the guest's is, seen from outside.
    pub fn path(&self, path: &str) -> PathBuf {
        self.root.join(path.trim_start_matches('/'))
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::create_dir_all(self.path(path).parent().unwrap()).unwrap();
        fs::write(self.path(path), text).unwrap();
    }

    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    /// A Bash script, to be run in the guest.
    pub fn command(&self, script: &str) -> Command {
        let mut chroot = Command::new("chroot");
        chroot.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("LC_ALL", "C.UTF-8");
        chroot.arg(&self.root).args(["bash", "-euo", "pipefail", "-c", script]);
        chroot
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(&mut self.command(script))
    }
}
