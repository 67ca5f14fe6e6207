//! From a blank disk to an SSH login.

use std::fs;

use firstlight_testkit::{
    eventually,
    machine::{Bus, Disk, Firmware},
    run,
};

use super::story::{prompt, say, show};
use crate::install::{
    ADDRESS, CMDLINE, DISK_SIZE, KNOWN_HOSTS, MAC, Site, installer_says, machine,
    wait_for_cloud_init,
};

fn manifest(ssh_key: &str) -> String {
    format!(
        r#"profiles:
  - name: debian
    install: {{image: debian.qcow2, checksum: SHA512SUMS}}
    cmdline: {CMDLINE}
groups:
  - name: web
    match: {{name: "web-*"}}
    boot: {{profile: debian}}
    metadata:
      domain: lab.example
      ssh_keys: [{ssh_key}]
    userdata_template: |
      #cloud-config
      write_files:
        - path: /etc/greeting
          content: hello, {{{{ name }}}}.{{{{ metadata.domain }}}}
instances:
  - name: web-1
    macs: ["{MAC}"]
"#
    )
}

pub fn journey(site: &Site) {
    fs::create_dir("/run/lab").unwrap();
    // This process runs no other test.
    std::env::set_current_dir("/run/lab").unwrap();

    say(
        "Start Firstlight, with a stock cloud image in reach. Addresses come from the network's own DHCP server.",
    );
    prompt(&format!("firstlight serve {} &", site.serve_flags()));
    let mut server = site.serve();

    say("Describe the machine, and a group that says what it installs and how it is configured.");
    let manifest = manifest(&site.key.public());
    fs::write("lab.yaml", &manifest).unwrap();
    prompt("cat lab.yaml");
    eprint!("{manifest}");
    show(server.cli(&[]), "apply -f lab.yaml");

    say("Install it. It has UEFI, 512 MB and a blank disk. Emulation makes this take minutes.");
    prompt("firstlight install --group web");
    let mut command = server.cli(&["install", "--group", "web"]);
    let mut command = command.stdout(std::io::stderr()).spawn().unwrap();
    eventually("the RAM system", || {
        let reply = server.admin().send("POST", "/admin/v1/profiles/debian/prepare", "").json();
        (reply["state"] != "working").then_some(())
    });
    let disk = Disk::blank(Bus::Virtio, DISK_SIZE);
    let machine = machine(Firmware::Uefi).disk(&disk).without_boot_order();
    let mut boot = machine.power_on();
    installer_says(&mut boot, "rebooting");
    wait_for_cloud_init(&mut boot);
    assert!(eventually("the command's end", || command.try_wait().unwrap()).success());

    say("Log in. Its host key is known, so ssh asks nothing.");
    prompt("firstlight known-hosts >known_hosts");
    fs::write(KNOWN_HOSTS, run(&mut server.cli(&["known-hosts"]))).unwrap();
    let said = ssh(site, "cat /etc/greeting; echo; cloud-init status; df -m --output=size /; sync");
    let lines: Vec<_> = said.lines().collect();
    assert_eq!(lines[..2], ["hello, web-1.lab.example", "status: done"]);
    assert!(lines[3].trim().parse::<u32>().unwrap() > 1800, "the root has not grown");

    say("Ask how it went.");
    show(server.cli(&[]), "logs web-1");
    show(server.cli(&[]), "explain web-1");
    super::save_picture(&server);

    say("Stop the server, and cut the machine's power. It comes back with the same host key.");
    server.process.kill();
    boot.cut_power();
    let mut boot = machine.power_on();
    wait_for_cloud_init(&mut boot);
    assert_eq!(ssh(site, "hostname"), "web-1\n");
}

fn ssh(site: &Site, script: &str) -> String {
    prompt(&format!("ssh debian@{ADDRESS} '{script}'"));
    let said = site.ssh(script);
    eprint!("{said}");
    said
}
