use std::fs;

use firstlight_testkit::{
    Process, eventually,
    streams::{FileServer, INDEX, PRODUCTS, Workshop},
};
use serde_json::{Value, json};

const FILES: [&str; 5] =
    ["jammy/1/disk", "noble/1/disk", "noble/2/disk", "noble/2/iso", "noble/3/disk"];
const BIG: &str = "noble/4/disk";

fn shop() -> Workshop {
    let shop = Workshop::default();
    shop.tree("src", &FILES);
    shop
}

/// Adds a file of a megabyte, no two parts of which are alike.
fn with_big_file(shop: &Workshop) -> FileServer {
    shop.write(
        &format!("src/{BIG}"),
        (0u32..250_000).flat_map(u32::to_be_bytes).collect::<Vec<_>>(),
    );
    shop.tree("src", &["jammy/1/disk", BIG]);
    FileServer::start(shop.path("src"))
}

/// The mirror lists these files, holds them intact, and holds no others.
#[track_caller]
fn assert_holds(shop: &Workshop, files: &[&str]) {
    assert_eq!(shop.listed("copy"), files);
    let held: Vec<_> =
        shop.snapshot("copy").into_keys().filter(|f| !f.starts_with("streams/")).collect();
    assert_eq!(held, files);
    shop.run("verify copy");
}

#[test]
fn a_whole_mirror_is_an_exact_copy_and_follows_its_source() {
    let shop = shop();
    let web = FileServer::start(shop.path("src"));
    for _ in 0..2 {
        shop.run(&format!("mirror {} copy", web.url));
        assert_eq!(shop.snapshot("copy"), shop.snapshot("src"));
    }
    assert_eq!(web.offsets(FILES[0]), [0]);

    shop.tree("src", &["noble/3/disk", "noble/4/disk"]);
    shop.run(&format!("mirror {} copy", web.url));
    assert_holds(&shop, &["noble/3/disk", "noble/4/disk"]);
    assert!(!shop.path("copy/jammy").exists() && !shop.path("copy/.staging").exists());
}

#[test]
fn filtered_runs_add_up_and_list_only_what_is_held() {
    let shop = shop();
    shop.edit(&format!("src/{PRODUCTS}"), |file| {
        file["products"]["noble"]["x-odd"] = json!([{"a": 1}])
    });
    shop.run("mirror src copy release=noble ftype=disk --max 2");
    assert_holds(&shop, &["noble/2/disk", "noble/3/disk"]);
    assert_eq!(
        shop.json(&format!("copy/{INDEX}"))["index"]["test:download"]["products"],
        json!(["noble"])
    );
    assert_eq!(
        shop.json(&format!("copy/{PRODUCTS}"))["products"]["noble"]["x-odd"],
        json!([{"a": 1}])
    );

    shop.run("mirror src copy release=jammy");
    assert_holds(&shop, &["jammy/1/disk", "noble/2/disk", "noble/3/disk"]);
    shop.fails(
        "mirror src copy release=jamy --prune",
        &["no item of the source matches release=jamy"],
    );
    shop.run("mirror src copy ftype=iso --prune");
    assert_holds(&shop, &["noble/2/iso"]);
}

#[test]
fn keep_holds_versions_that_left_the_source() {
    let shop = shop();
    shop.run("mirror src copy release=noble ftype=disk");
    shop.tree("src", &["noble/4/disk"]);
    shop.run("mirror src copy --keep --max 3");
    assert_holds(&shop, &["noble/2/disk", "noble/3/disk", "noble/4/disk"]);
}

#[test]
fn a_file_that_another_version_shares_is_not_removed() {
    let shop = shop();
    shop.edit(&format!("src/{PRODUCTS}"), |file| {
        let versions = &mut file["products"]["jammy"]["versions"];
        versions["2"] = versions["1"].clone();
    });
    shop.run("mirror src copy release=jammy");
    shop.run("mirror src copy release=jammy --max 1");
    assert_holds(&shop, &["jammy/1/disk"]);
}

#[test]
fn a_dry_run_reports_and_changes_nothing() {
    let shop = shop();
    assert_eq!(shop.run("mirror src copy ftype=iso --dry-run"), "+ noble/2/iso (11 B)\n");
    assert!(!shop.path("copy").exists());
    shop.run("mirror src copy ftype=iso");
    let before = shop.snapshot("copy");
    let report = shop.run("mirror src copy release=noble --max 1 --dry-run");
    assert_eq!(report, "+ noble/3/disk (12 B)\n- noble/2/iso (11 B)\n");
    assert_eq!(shop.snapshot("copy"), before);
}

#[test]
fn bad_input_is_named_and_leaves_the_tree_as_it_was() {
    let shop = shop();
    shop.run("mirror src copy");
    let before = shop.snapshot("copy");
    let faults: [(&str, Value, &str); 9] = [
        ("path", "/etc/passwd".into(), "\"/etc/passwd\" is absolute"),
        ("path", "a/../../out".into(), "\"a/../../out\" climbs out"),
        ("path", "streams/v1/index2.json".into(), "is the name of a metadata file"),
        ("path", "noble/3/disk".into(), "\"noble/3/disk\" is listed twice"),
        ("path", "noble/3/disk/x".into(), "is below another listed file"),
        ("sha256", "0".repeat(64).into(), "noble/5/disk: wrong hash"),
        ("sha256", Value::Null, "noble/5/disk: has no sha256"),
        ("size", 13.into(), "noble/5/disk: truncated"),
        ("size", 11.into(), "noble/5/disk: oversized"),
    ];
    for (key, value, message) in faults {
        shop.tree("src", &["noble/3/disk", "noble/4/disk", "noble/5/disk"]);
        shop.edit(&format!("src/{PRODUCTS}"), |file| {
            file["products"]["noble"]["versions"]["5"]["items"]["disk"][key] = value;
        });
        shop.fails("mirror src copy", &[message]);
        assert_eq!(shop.snapshot("copy"), before, "{message}");
    }
}

#[test]
fn a_mirror_killed_half_way_resumes() {
    let shop = shop();
    shop.run("mirror src copy");
    let web = with_big_file(&shop);
    web.stall_after(Some(500_000));
    let command = format!("mirror {} copy", web.url);
    let mut first = Process::start(&mut shop.command(&command));
    eventually("half of the file", || {
        let mut staged = fs::read_dir(shop.path("copy/.staging")).ok()?.flatten();
        staged.find(|file| file.metadata().is_ok_and(|file| file.len() == 500_000))
    });
    first.kill();
    assert_holds(&shop, &FILES);

    web.stall_after(None);
    shop.run(&command);
    assert_eq!(web.offsets(BIG), [0, 500_000]);
    assert_holds(&shop, &["jammy/1/disk", BIG]);
}

#[test]
fn a_link_that_keeps_dropping_gets_there() {
    let shop = shop();
    let web = with_big_file(&shop);
    web.hang_up_after(200_000);
    shop.run(&format!("mirror {} copy", web.url));
    assert!(web.offsets(BIG).len() >= 5 && web.offsets(BIG).is_sorted());
    assert_holds(&shop, &["jammy/1/disk", BIG]);
}

#[test]
fn a_partial_file_that_cannot_be_resumed_is_fetched_again() {
    for ignores_ranges in [false, true] {
        let shop = shop();
        let web = with_big_file(&shop);
        let command = format!("mirror {} copy release=noble", web.url);
        web.stall_after(Some(500_000));
        let mut first = Process::start(&mut shop.command(&command));
        let staged = eventually("a download", || {
            fs::read_dir(shop.path("copy/.staging")).ok()?.flatten().next()
        });
        first.kill();
        fs::write(staged.path(), "other bytes").unwrap();
        web.stall_after(None);
        if ignores_ranges {
            web.ignore_ranges();
        }
        shop.run(&command);
        assert_holds(&shop, &[BIG]);
    }
}

#[test]
fn deletions_that_a_crash_cut_short_are_finished() {
    let shop = shop();
    shop.run("mirror src copy ftype=iso");
    shop.write("copy/old/disk", "dropped from the metadata just before the crash");
    shop.write("copy/.staging/removals", "old/disk\nnoble/2/iso");
    shop.run("mirror src copy ftype=iso");
    assert_holds(&shop, &["noble/2/iso"]);
}

#[test]
fn a_damaged_file_is_fetched_again_from_whichever_mirror_has_it() {
    let shop = shop();
    shop.run("mirror src copy");
    shop.run("mirror src spare");
    shop.write("copy/noble/2/iso", "noble/2/ISO");
    fs::remove_file(shop.path("src/noble/2/iso")).unwrap();
    shop.fails("mirror src copy", &["src/noble/2/iso: missing"]);
    assert!(shop.log("mirror src copy --mirror spare --progress").contains("fetched noble/2/iso"));
    assert_holds(&shop, &FILES);
}

#[test]
fn one_products_file_makes_a_tree_and_leaves_other_content_alone() {
    let shop = shop();
    shop.write("kernel", "mine");
    shop.run("add -d images --release own --version 1 --kernel kernel");
    shop.run(&format!("mirror src/{PRODUCTS} images ftype=iso"));
    assert_eq!(shop.listed("images"), ["custom/own/amd64/default/1/boot-kernel", "noble/2/iso"]);
    shop.run("mirror src images");
    assert_eq!(shop.listed("images").len(), 1 + FILES.len());
    shop.run("verify images");
}

#[test]
fn verify_names_every_fault() {
    let shop = shop();
    shop.run("mirror src bare --no-item-download");
    assert_eq!(shop.snapshot("bare").len(), 2);
    shop.fails("verify bare", &["found 5 problems"]);

    fs::remove_file(shop.path("src/jammy/1/disk")).unwrap();
    shop.write("src/noble/1/disk", "noble/1/DISK");
    shop.write("src/noble/2/iso", "noble");
    let web = FileServer::start(shop.path("src"));
    for source in ["src", &web.url] {
        let faults = [
            "jammy/1/disk: ",
            "noble/1/disk: wrong hash",
            "noble/2/iso: truncated",
            "found 3 problems",
        ];
        shop.fails(&format!("verify {source}"), &faults);
    }
    shop.fails("verify nowhere", &["has no streams/v1/index"]);
}
