//! A stock guest on a link with this server and a DHCP server, which boots as its init system would.

use std::process::Command;

use firstlight_testkit::{Guest, Process, Server, eventually, run, sealed, sh};
use serde_json::{Value, json};

pub const MAC: &str = "52:54:00:31:07:10";
pub const KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIIkzDVj8xBlrCWFcna/obgnK3vYACuH9nsZuf34LhRN+ ops";
pub const RECORD: &str = "/admin/v1/instances/web-1";

/// The guest is a chroot, with no disk, console or init system of its own.
const CHROOT_CONFIG: &str = "growpart: {mode: 'off'}\nresize_rootfs: false\nlocale: C.UTF-8\n\
    ssh: {emit_keys_to_console: false}\nno_ssh_fingerprints: true\n\
    disable_network_activation: true\n";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Release {
    /// cloud-init 22.4.
    Debian12,
    /// cloud-init 25.1.
    Debian13,
}

/// What cloud-init writes its network config for. Without netplan it checks the config against a
/// schema of its own, which is stricter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Renderer {
    Ifupdown,
    Netplan,
}

pub struct Machine {
    pub server: Server,
    pub guest: Guest,
    renderer: Renderer,
    daemons: Vec<Process>,
}

/// Declares a test for each release, from a function that takes one.
macro_rules! on_each_release {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            use crate::first_boot::machine::Release;

            #[test]
            fn debian_12() {
                super::$test(Release::Debian12);
            }

            #[test]
            fn debian_13() {
                super::$test(Release::Debian13);
            }
        }
    )+};
}
pub(super) use on_each_release;

impl Machine {
    /// `flags` are the server's. The guest is `web-1`, with the link `ens3`.
    pub fn run(release: Release, flags: &[&str], test: impl FnOnce(Self)) {
        let image = Guest::cloud_image(match release {
            Release::Debian12 => "bookworm",
            Release::Debian13 => "trixie",
        });
        sealed(|| {
            sh(&format!(
                "ip netns add guest; ip -n guest link set lo up
                 ip link add lan type veth peer name ens3 address {MAC} netns guest
                 ip address add 192.0.2.1/24 dev lan; ip address add 169.254.169.254/32 dev lan
                 ip link set lan up"
            ));
            let dhcp = Process::start(Command::new("dnsmasq").args([
                "--no-daemon",
                "--conf-file=/dev/null",
                "--port=0",
                "--no-ping",
                "--leasefile-ro",
                "--dhcp-range=192.0.2.0,static",
                &format!("--dhcp-host={MAC},192.0.2.10"),
            ]));
            dhcp.wait_for("DHCP");
            let server = Server::start(&[&["--listen", "0.0.0.0:80"], flags].concat());
            server.apply(json!({"instances": [{
                "name": "web-1",
                "addresses": ["192.0.2.0/24"],
                "metadata": {"ssh_keys": [KEY]},
            }]}));
            let guest = Guest::in_netns(&image, "guest");
            guest.write("/etc/cloud/cloud.cfg.d/80-chroot.cfg", CHROOT_CONFIG);
            // It would find a container, where cloud-init reads neither DMI nor kernel arguments.
            guest.sh("rm /usr/bin/systemd-detect-virt; echo localhost >/etc/hostname");
            guest.write("/etc/dhcpcd.conf", "noarp\nnodelay\nipv4only\n");
            guest.set_dmi(&[("product_name", "Standard PC")]);
            guest.set_kernel_arguments("root=/dev/vda");
            let renderer = Renderer::Ifupdown;
            test(Self { server, guest, renderer, daemons: vec![dhcp] });
        });
    }

    pub fn use_renderer(&mut self, renderer: Renderer) {
        self.renderer = renderer;
    }

    pub fn patch(&self, patch: Value) {
        self.server.admin().send("PATCH", RECORD, patch).is(200);
    }

    pub fn set_dmi(&self, name: &str, value: &str) {
        self.guest.write(&format!("/sys/class/dmi/id/{name}"), &format!("{value}\n"));
    }

    pub fn configure(&self, config: &str) {
        self.guest.write("/etc/cloud/cloud.cfg.d/90-firstlight.cfg", config);
    }

    /// Unpacks the instance's data disk to where cloud-init looks beside its devices, since not
    /// every kernel can mount one.
    pub fn insert_disk(&self, format: &str) {
        let create =
            ["metadata", "create", "/run/disk.iso", "--instance=web-1", "--format", format];
        run(&mut self.server.cli(&create));
        let directory = if format == "nocloud" { "nocloud" } else { "config_drive" };
        let directory = self.guest.path(&format!("/var/lib/cloud/seed/{directory}"));
        sh(&format!(
            "xorriso -osirrox on -indev /run/disk.iso -extract / '{}'",
            directory.display()
        ));
    }

    /// Runs every stage, and checks that the guest is configured and that nothing was a warning.
    pub fn boot(&mut self, source: &str) {
        self.boot_until_network();
        self.start_network();
        self.finish_boot(source);
    }

    pub fn boot_until_network(&self) {
        self.guest.sh(match self.renderer {
            Renderer::Ifupdown => "rm -rf /usr/sbin/netplan /usr/lib/python3/dist-packages/netplan",
            // cloud-init asks udev about each link, and there is no udev here.
            Renderer::Netplan => "rm /sbin/ifup; ln -sf true /usr/bin/udevadm",
        });
        self.stage("/usr/lib/cloud-init/ds-identify; cloud-init init --local");
    }

    fn start_network(&mut self) {
        if self.renderer == Renderer::Ifupdown {
            // The link has no DHCPv6, for which ifup would wait.
            self.stage("sed -i '/inet6 dhcp/d' /etc/network/interfaces.d/*; ifup --all");
            return;
        }
        // A veth has no permanent address to match.
        self.stage(
            "mkdir -p /run/systemd; systemd-machine-id-setup; netplan generate
             sed -i s/PermanentMACAddress/MACAddress/ /run/systemd/network/*.network",
        );
        let networkd = "exec /lib/systemd/systemd-networkd";
        self.daemons.push(Process::start(&mut self.guest.command(networkd)));
        // A link stays `configuring` while the kernel refuses one of its routes.
        eventually("networkd to configure a link", || {
            let states = self.guest.sh("cat /run/systemd/netif/links/* 2>/dev/null || true");
            states.contains("ADMIN_STATE=configured").then_some(())
        });
    }

    pub fn finish_boot(&self, source: &str) {
        self.stage(
            "cloud-init init; cloud-init modules --mode config; cloud-init modules --mode final",
        );
        let log = self.guest.read("/var/log/cloud-init.log");
        let levels = ["[WARNING]", "[DEPRECATED]", "[ERROR]", "[CRITICAL]"];
        let is_complaint = |line: &&str| levels.iter().any(|level| line.contains(level));
        assert_eq!(log.lines().filter(is_complaint).collect::<Vec<_>>(), [""; 0]);
        let status = self.guest.sh("cloud-init status --long");
        assert!(status.contains("status: done"), "{status}");
        assert!(status.contains(&format!("DataSource{source}")), "{status}");
        assert_eq!(self.guest.read("/etc/hostname"), "web-1\n");
        assert_eq!(self.guest.read("/home/debian/.ssh/authorized_keys").trim(), KEY);
    }

    /// The output goes to a file, since a DHCP client that stays behind would hold a pipe open.
    fn stage(&self, commands: &str) {
        let status = self.guest.command(&format!("exec &>/run/stage.log; {commands}")).status();
        assert!(status.unwrap().success(), "{commands}:\n{}", self.guest.read("/run/stage.log"));
    }

    /// Asserts that the kernel sends what is for `destination` through `gateway`.
    #[track_caller]
    pub fn routes(&self, destination: &str, gateway: &str) {
        let route = self.guest.sh(&format!("ip route get {destination} || ip route"));
        assert!(route.starts_with(destination), "no route to {destination}:\n{route}");
        assert!(route.contains(&format!(" via {gateway} ")), "{route}");
    }
}
