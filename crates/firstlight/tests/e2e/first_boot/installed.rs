//! A system that an installer has put on a disk, and whose ticket then expires.

use firstlight_testkit::{eventually, run};
use serde_json::json;

use super::machine::{Machine, RECORD, Release, on_each_release};

on_each_release!(the_drop_in_keeps_the_host_keys_once_the_ticket_and_the_server_are_gone);

const USERDATA: &str =
    "#cloud-config\nwrite_files: [{path: /ran, append: true, content: '{{ hostname }} grüßt'}]\n";

fn the_drop_in_keeps_the_host_keys_once_the_ticket_and_the_server_are_gone(release: Release) {
    Machine::run(release, &["--ticket-ttl=3s", "--public-url=http://192.0.2.1"], |mut machine| {
        let server = &machine.server;
        machine.patch(json!({"addresses": [], "userdata_template": USERDATA}));
        server.apply(json!({"profiles": [{"name": "install", "kernel": "k"}]}));
        run(&mut server.cli(&["boot", "web-1", "--profile", "install", "--once"]));
        let url = run(&mut server.cli(&["ticket", "web-1"]));
        let ticket = url.trim().strip_prefix("http://192.0.2.1").unwrap();
        let installer = server.guest("127.0.0.1");
        machine.configure(&installer.get(&format!("{ticket}/cloud.cfg")).is(200).text());
        eventually("the ticket to expire", || {
            (installer.get(&format!("{ticket}/nocloud/meta-data")).status == 401).then_some(())
        });

        machine.boot("NoCloud");
        assert_eq!(machine.server.admin().get(RECORD).json()["status"]["attempt"]["state"], "up");
        let host_keys = "cat /etc/ssh/ssh_host_*_key.pub";
        let before = machine.guest.sh(host_keys);

        machine.server.process.kill();
        machine.guest.sh("rm -r /run/cloud-init");
        machine.boot_until_network();
        machine.finish_boot("NoCloud");
        assert_eq!(machine.guest.sh(host_keys), before);
        assert_eq!(machine.guest.read("/ran"), "web-1 grüßt");
    });
}
