//! The static agent in a real guest, alone in its initrd with busybox.

use std::fs;

use firstlight_testkit::{
    firstlight,
    qemu::{Guest, Linux},
    repository, run, sealed,
};
use serde_json::json;

#[test]
fn a_guest_is_configured_from_our_iso() {
    let agent = repository().join("target/agent/firstlight-agent");
    let size = fs::metadata(&agent).expect("scripts/build-agent has run").len();
    assert!(size <= 4_000_000, "the static agent has grown to {size} bytes");
    let linux = Linux::fetch();

    sealed(|| {
        let tree = json!({
            "hostname": {"content": "from-the-cd"},
            "app": {"entries": {"secret": {"content": "hush", "perm": "0600"}}},
        });
        let create = ["metadata", "create"];
        run(firstlight().args(create).args(["/run/cd.iso", &tree.to_string()]));
        run(firstlight().args(create).args(["/run/seed.iso", "seeded", "--format", "nocloud"]));

        let script = r#"
            until test -e /dev/sr0; do sleep 0.1; done
            show() { echo "$1 exit=$? $(cat /run/config/provider) $(hostname)" $(ls /run/config); }
            firstlight-agent; show cd
            echo $(stat -c %a /run/config/app/secret /run/config/userdata) $(cat /run/config/app/secret)
            mount -t iso9660 -o ro /dev/sr0 /mnt && cmp /mnt/config /run/config/userdata && echo mounts
            umount /mnt; eject /dev/sr0
            firstlight-agent; show virtio"#;
        let initrd = linux.initrd(script).modules(&["virtio_scsi", "sr_mod", "isofs"]);
        let initrd = initrd.copy("usr/bin/firstlight-agent", &agent).build();
        let devices = "-nic none -device virtio-scsi-pci -device scsi-cd,drive=cd \
            -drive file=/run/cd.iso,format=raw,if=none,media=cdrom,id=cd \
            -drive file=/run/seed.iso,format=raw,if=virtio";
        let devices: Vec<_> = devices.split_whitespace().collect();

        let console = Guest::boot(&linux, initrd.path(), "", &devices).wait_for_exit();
        for line in [
            "cd exit=0 CDROM /dev/sr0 from-the-cd app hostname provider userdata\n",
            "600 600 hush\nmounts\n",
            "virtio exit=0 CDROM /dev/vda from-the-cd instance_id provider userdata\n",
        ] {
            assert!(console.contains(line), "no {line:?} in:\n{console}");
        }
    });
}
