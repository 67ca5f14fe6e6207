//! Debian's own cloud-init, Ignition and botocore, in a chroot.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{cached, run, sealed::assert_sealed, sh};

const PACKAGES: &str = "cloud-init,iproute2,ignition,python3-botocore,curl,openssh-client";

/// Both ways to bring up the network that cloud-init writes, beside cloud-init itself.
const CLOUD_IMAGE_PACKAGES: &str =
    "cloud-init,iproute2,curl,openssh-client,ifupdown,net-tools,netplan.io";

/// A guest's file system. What is written to it is lost when the test ends.
pub struct Guest {
    root: PathBuf,
    /// The network namespace that its programs run in, unless that is the test's own.
    netns: Option<String>,
}

impl Guest {
    /// Builds the file system on first use. That needs the network, so call it before `sealed`.
    pub fn image() -> PathBuf {
        bootstrap("guest", "bookworm", PACKAGES)
    }

    /// Like [`Self::image`], with what a cloud image of this Debian release has for its first boot.
    pub fn cloud_image(suite: &str) -> PathBuf {
        bootstrap(&format!("guest-{suite}"), suite, CLOUD_IMAGE_PACKAGES)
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
        Self { root: layers.join("root"), netns: None }
    }

    /// Like [`Self::new`], for a guest that has the network namespace `netns` to itself.
    pub fn in_netns(image: &Path, netns: &str) -> Self {
        let guest = Self { netns: Some(netns.to_owned()), ..Self::new(image) };
        // sysfs shows the links of whoever mounted it. Where it is read-only, systemd-networkd
        // does not wait for udev.
        let sys = guest.path("/sys");
        sh(&format!(
            "umount '{0}'; nsenter --net=/run/netns/{netns} mount -t sysfs -o ro sysfs '{0}'",
            sys.display()
        ));
        guest
    }

    /// Gives the guest the arguments that a boot loader would.
    pub fn set_kernel_arguments(&self, arguments: &str) {
        self.write("/run/cmdline", &format!("{arguments}\n"));
        sh(&format!("cd '{}'; mount --bind run/cmdline proc/cmdline", self.root.display()));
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
        if let Some(name) = &self.netns {
            chroot = Command::new("nsenter");
            chroot.arg(format!("--net=/run/netns/{name}")).arg("chroot");
        }
        chroot.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").env("LC_ALL", "C.UTF-8");
        chroot.arg(&self.root).args(["bash", "-euo", "pipefail", "-c", script]);
        chroot
    }

    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        run(&mut self.command(script))
    }
}

fn bootstrap(name: &str, suite: &str, packages: &str) -> PathBuf {
    cached(name, |directory| {
        let mut mmdebstrap = Command::new("mmdebstrap");
        mmdebstrap.args(["--variant=essential", &format!("--include={packages}"), suite]);
        run(mmdebstrap.arg(directory));
    })
}
