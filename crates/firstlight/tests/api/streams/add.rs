use std::{thread, time::Duration};

use firstlight_testkit::{
    Process,
    streams::{Workshop, sha256},
};

const PRODUCTS: &str = "out/images/streams/v1/local.firstlight-released-download.json";

fn shop() -> Workshop {
    let shop = Workshop::default();
    for file in ["kernel", "initrd", "meta", "root", "disk"] {
        shop.write(file, file);
    }
    shop
}

#[test]
fn the_same_files_make_no_new_version_and_other_files_do() {
    let shop = shop();
    let add = "add --release noble --arch x86_64 --kernel kernel --initrd initrd";
    let first = shop.run(add);
    assert!(first.starts_with("custom:noble:amd64:default 2"), "{first}");
    assert_eq!(shop.run(add), first);
    shop.write("kernel", "newer");
    assert!(shop.run(add) > first);
    assert_eq!(shop.listed("data/catalog/images").len(), 4);
    let newest = shop.run("query data/catalog/images ftype=boot-kernel --max 1 -o %(sha256)s");
    assert_eq!(newest.trim(), sha256("newer"));
    shop.run("verify data/catalog");
}

#[test]
fn a_repeated_publication_rewrites_no_file() {
    let shop = shop();
    shop.write("out/tools/released/juju-3.6.1-ubuntu-amd64.tgz", "agent");
    let publish = || {
        shop.run("add -d out --release noble --lxd-metadata meta --squashfs root");
        shop.run("generate-agents -d out");
        shop.snapshot("out")
    };
    let first = publish();
    // Dates are in whole seconds.
    thread::sleep(Duration::from_secs(1));
    assert_eq!(publish(), first);
}

#[test]
fn an_lxd_image_has_a_fingerprint_for_each_root() {
    let shop = shop();
    let add = "add -d out --os debian --release bookworm --version 20260101";
    shop.run(&format!(
        "{add} --lxd-metadata meta --squashfs root --alias deb --set supported=true"
    ));
    shop.run(&format!("{add} --disk disk"));
    let product = &shop.json(PRODUCTS)["products"]["debian:bookworm:amd64:default"];
    assert_eq!((&product["aliases"], &product["supported"]), (&"deb".into(), &true.into()));
    for name in ["lxd.tar.xz", "incus.tar.xz"] {
        let item = &product["versions"]["20260101"]["items"][name];
        assert_eq!(item["ftype"], name);
        assert_eq!(item["combined_squashfs_sha256"], sha256("metaroot"));
        assert_eq!(item["combined_disk1-img_sha256"], sha256("metadisk"));
    }
}

#[test]
fn a_refused_publication_changes_nothing() {
    let shop = shop();
    shop.run("add -d out --release noble --version 1 --kernel kernel");
    shop.write("empty", "");
    let before = shop.snapshot("out");
    for (flags, message) in [
        ("--release noble --version 1 --initrd initrd --kernel disk", "use a new --version"),
        ("--release ../x --kernel kernel", "release \"../x\" must start"),
        ("--release noble --file ../x=kernel", "file type \"../x\""),
        ("--release noble --kernel absent", "absent: missing"),
        ("--release noble --kernel empty", "empty is empty"),
        ("--release noble --kernel kernel --set path=/x", "path is not a field"),
        ("--release noble --lxd-metadata meta", "needs a root"),
        ("--release noble --version v2 --lxd-metadata meta --disk disk", "YYYYMMDD"),
        ("--release noble", "--kernel"),
    ] {
        shop.fails(&format!("add -d out {flags}"), &[message]);
        assert_eq!(shop.snapshot("out"), before, "{flags}");
    }
}

#[test]
fn concurrent_writers_lose_nothing() {
    let shop = shop();
    let commands = (0..6).flat_map(|n| {
        shop.write(&format!("kernel{n}"), format!("kernel {n}"));
        shop.write(&format!("out/tools/s{n}/juju-3.6.{n}-ubuntu-amd64.tgz"), "agent");
        [
            format!("add -d out --release noble --kernel kernel{n}"),
            format!("generate-image -d out -i image{n} -r region{n} -u http://cloud"),
            format!("generate-agents -d out --stream s{n}"),
        ]
    });
    let running: Vec<_> = commands.map(|words| Process::start(&mut shop.command(&words))).collect();
    for mut process in running {
        assert!(process.wait().success());
    }
    assert_eq!(shop.listed("out/images ftype=boot-kernel").len(), 6);
    assert_eq!(shop.listed("out/tools").len(), 6);
    for n in 0..6 {
        assert!(
            shop.run(&format!("validate-images -d out -r region{n}"))
                .contains(&format!("image{n}"))
        );
    }
    shop.run("verify out");
}
