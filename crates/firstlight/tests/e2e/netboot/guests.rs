//! Real firmware boots Debian's kernel, beside dnsmasq on the same host.

use std::{fs, path::Path, thread, time::Duration};

use firstlight_testkit::{
    Mock, Process, Server,
    qemu::{CONSOLE_ARGS, Guest, Linux},
    sh,
};
use serde_json::json;

use super::{
    lab::{command, dnsmasq, lab, start},
    wire::mac,
};

/// Makes a NIC with `mac(1)` on the lab's bridge.
pub fn nic(options: &str) -> String {
    sh("ip link show tap0 || ip tuntap add tap0 mode tap; ip link set tap0 master br0 up");
    format!(
        "-netdev tap,id=lab,ifname=tap0,script=no,downscript=no \
         -device virtio-net-pci,netdev=lab,bootindex=1,mac={}{options}",
        mac(1)
    )
}

pub fn power_on(args: &str) -> Guest {
    Guest::start(&args.split_whitespace().collect::<Vec<_>>())
}

/// UEFI with its own network stack, and no iPXE in the NIC's ROM.
pub fn uefi(args: &str) -> Guest {
    let firmware =
        "-bios /usr/share/ovmf/OVMF.fd -fw_cfg name=opt/org.tianocore/IPv6PXESupport,string=n";
    power_on(&format!("{firmware} {} {args}", nic(",romfile=")))
}

/// The stages that the server logged for the guest, without repeats.
fn stages(server: &Process) -> Vec<String> {
    let (output, mark) = (server.output(), format!("mac={} stage=", mac(1)));
    let after_mark = output.lines().filter_map(|line| line.split(&mark).nth(1)?.split(' ').next());
    let mut stages: Vec<String> = after_mark.map(String::from).collect();
    stages.dedup();
    assert!(!output.contains("refused"), "{output}");
    stages
}

/// Boots from UEFI through the distribution's iPXE, and returns the stages that it took.
fn boot_uefi(linux: &Linux, args: &str) -> Vec<String> {
    let _dnsmasq = dnsmasq(&[]);
    let initrd = linux.initrd(r#"echo "cmdline: $(cat /proc/cmdline)""#).build();
    let cmdline = format!("{CONSOLE_ARGS} from=firstlight");
    let mut command = command("boot --dhcp-no-bind --bootmsg Welcome-aboard");
    let server =
        start(command.args([&linux.kernel(), initrd.path()]).args(["--cmdline", &cmdline]));
    let console = uefi(args).wait_for_exit();
    assert!(console.contains("Welcome-aboard"), "{console}");
    let printed = console.lines().find(|line| line.contains("cmdline: "));
    assert!(printed.is_some_and(|line| line.ends_with(&cmdline)), "{console}");
    stages(&server)
}

#[test]
fn uefi_pxe_loads_stock_ipxe_once_and_boots() {
    let linux = Linux::fetch();
    lab(|| {
        let expected = ["dhcp", "pxe", "loader", "dhcp", "script", "kernel", "initrd", "booting"];
        assert_eq!(boot_uefi(&linux, ""), expected);
    });
}

#[test]
fn uefi_http_boot_needs_no_tftp() {
    let linux = Linux::fetch();
    lab(|| {
        let stages = boot_uefi(&linux, "-fw_cfg name=opt/org.tianocore/IPv4PXESupport,string=n");
        assert_eq!(stages, ["dhcp", "loader", "dhcp", "script", "kernel", "initrd", "booting"]);
    });
}

#[test]
fn a_bios_machine_boots_from_its_second_nic_through_a_slow_api() {
    const MESSAGE: &str = r"-- Rack #4 ; row 2 && C:\";
    let linux = Linux::fetch();
    lab(|| {
        let _dnsmasq = dnsmasq(&["--dhcp-boot=not-ours"]);
        let script = r#"echo "cmdline: $(cat /proc/cmdline)"; cat /second
            ip address add 10.9.0.50/24 dev eth1; ip link set eth1 up; wget -q -O- "$config""#;
        let initrd = linux.initrd(script).build();
        sh(
            "cd /run; echo second initrd >second; echo second | busybox cpio -o -H newc >second.cpio",
        );
        let url = |path: &Path| format!("file://{}", path.display());
        let reply = json!({
            "kernel": url(&linux.kernel()),
            "initrd": [url(initrd.path()), "file:///run/second.cpio"],
            "cmdline": {
                "console": "ttyS0", "quiet": true, "panic": -1, "debug": false,
                "motd": "two words", "config": {"url": "/config.cfg"},
            },
            "message": MESSAGE,
        });
        let api = Mock::start(move |seen| match seen.target.as_str() {
            "/config.cfg" => (200, "proxied config\n".into()),
            target if target.ends_with(&mac(1)) => {
                thread::sleep(Duration::from_secs(4));
                (200, reply.to_string())
            }
            _ => (404, String::new()),
        });
        let mut command = command("api --dhcp-no-bind --api-request-timeout 1m --file-root /run");
        for path in [&linux.kernel(), initrd.path()] {
            command.arg("--file-root").arg(path.parent().unwrap());
        }
        let _server = start(command.arg(&api.url));
        let first = format!("-device virtio-net-pci,mac={}", mac(2));
        let console = power_on(&format!("{first} {}", nic(""))).wait_for_exit();
        for text in [
            &format!("net1: {}", mac(1)),
            MESSAGE,
            r#" console=ttyS0 motd="two words" panic=-1 quiet"#,
            "second initrd",
            "#/file.cfg ",
            "proxied config",
        ] {
            assert!(console.contains(text), "{text:?} is not in:\n{console}");
        }
    });
}

#[test]
fn a_script_that_ipxe_ran_before_ours_does_not_end_up_in_the_initrd() {
    let linux = Linux::fetch();
    lab(|| {
        fs::copy(linux.kernel(), "/run/kernel").unwrap();
        fs::copy(linux.initrd("echo unpacked well").build(), "/run/initrd").unwrap();
        fs::write("/run/vars.ipxe", "#!ipxe\nset ours http://10.9.0.1:8000/_/ipxe\n").unwrap();
        let menu = "#!ipxe\nchain vars.ipxe\nchain ${ours}?mac=${netX/mac}&arch=${buildarch}\n";
        fs::write("/run/menu.ipxe", menu).unwrap();
        let _dnsmasq = dnsmasq(&["--enable-tftp", "--tftp-root=/run", "--dhcp-boot=menu.ipxe"]);
        let flags = "--listen 0.0.0.0:8000 --file-root /run --default-profile p";
        let server = Server::start(&flags.split(' ').collect::<Vec<_>>());
        let profile =
            json!({"name": "p", "kernel": "kernel", "initrd": "initrd", "cmdline": CONSOLE_ARGS});
        server.apply(json!({"profiles": [profile]}));
        let console = power_on(&nic("")).wait_for_exit();
        assert!(console.contains("unpacked well"), "{console}");
    });
}
