//! A real VM, AWS's SDK and our own agent.

use std::{fs, process::Command};

use firstlight_testkit::{Guest, Mmds, Netns, Process, binary, eventually, qemu, run, sealed, sh};
use serde_json::{Value, json};

use super::{bridge, elsewhere, v2};

#[test]
fn a_qemu_guest_on_a_bridged_tap_reads_its_data_and_reaches_another_host() {
    let linux = qemu::Linux::fetch();
    sealed(|| {
        let (mmds, _elsewhere) = (Mmds::start(&[]), elsewhere());
        mmds.attach("web", "tap0", json!({}));
        mmds.put("/vms/web/mmds", json!({"key": "old", "large": "x".repeat(50_000)}));
        let script = "read _; ip link set eth0 up; ip address add 192.0.2.2/24 dev eth0
            ip route add default via 192.0.2.9
            get() { wget -q -O - \"$@\"; }
            echo key=$(get http://169.254.169.254/key) other=$(get http://192.0.2.9/)
            echo size=$(get --header \"Padding: $(seq -s. 1500)\" http://169.254.169.254/large | wc -c)
            echo key=$(get 'http://169.254.169.254/key?wait_for_change=true')";
        let initrd = linux.initrd(&format!("echo booted; {script}")).build();
        // QEMU makes the tap, with checksum and segmentation offload.
        let nic = ["-nic", "tap,ifname=tap0,script=no,downscript=no,model=virtio-net-pci"];
        let vm = qemu::Guest::boot(&linux, initrd.path(), "", &nic);
        vm.wait_for("booted");
        sh("ip link set tap0 up");
        bridge(&["tap0", "uplink"]);
        vm.send_line("go");
        vm.wait_for("key=old other=elsewhere\nsize=50000");
        eventually("the watch", || (mmds.counter("web", "rx_no_token") == 3).then_some(()));
        mmds.patch("/vms/web/mmds", json!({"key": "new"}));
        vm.wait_for("key=new");
    });
}

#[test]
fn botocore_gets_credentials_through_v2() {
    let image = Guest::image();
    sealed(|| {
        let (mmds, link, guest) = (Mmds::start(&[]), Netns::new("tap0"), Guest::new(&image));
        let credentials = json!({"Code": "Success", "Type": "AWS-HMAC", "AccessKeyId": "key-id",
            "SecretAccessKey": "secret", "Token": "session", "Expiration": "2999-01-01T00:00:00Z"});
        let iam = json!({"security-credentials": {"web-role": credentials.to_string()}});
        mmds.attach("web", "tap0", v2());
        mmds.put("/vms/web/mmds", json!({"latest": {"meta-data": {"iam": iam}}}));
        let script = "AWS_METADATA_SERVICE_TIMEOUT=60 python3 -c 'import botocore.session as s
c = s.get_session().get_credentials(); print(c.method, *c.get_frozen_credentials()[:3])'";
        assert_eq!(
            run(&mut link.enter(&guest.command(script))),
            "iam-role key-id secret session\n"
        );
        assert_eq!(mmds.counter("web", "rx_no_token"), 0);
    });
}

#[test]
fn the_agent_sees_a_rotation_and_outlasts_a_restart() {
    sealed(|| {
        let (mut mmds, guest) = (Mmds::start(&["--state-dir", "/run/state"]), Netns::new("tap0"));
        let store = |secret| json!({"hostname": "web", "credentials": {"secret-key": secret}});
        let has_written = |secret| {
            let written = || fs::read_to_string("/run/config/metadata").ok()?.parse().ok();
            eventually(secret, || written().filter(|seen: &Value| *seen == store(secret)));
        };
        mmds.attach("web", "tap0", v2());
        mmds.put("/vms/web/mmds", store("first"));
        // With this interval, only a long poll brings a change in time.
        let mut agent = Command::new(binary("firstlight-agent"));
        agent.args(["mmds", "--watch", "--interval=1h", "--probe-timeout=60", "--no-hostname"]);
        let _agent = Process::start(&mut guest.enter(&agent));
        has_written("first");
        for secret in ["second", "third"] {
            mmds.patch("/vms/web/mmds", json!({"credentials": {"secret-key": secret}}));
            has_written(secret);
        }

        mmds.process.terminate();
        mmds.restart();
        mmds.put("/vms/web/mmds", store("fourth"));
        has_written("fourth");
    });
}
