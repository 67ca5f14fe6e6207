use std::fs;

use firstlight_testkit::streams::{INDEX, PRODUCTS, Workshop};

use super::make_key;

const SIGNED_INDEX: &str = "src/streams/v1/index.sjson";
const SIGNED_PRODUCTS: &str = "src/streams/v1/test:download.sjson";

fn shop() -> Workshop {
    let shop = Workshop::default();
    shop.tree("src", &["jammy/1/disk", "noble/1/disk"]);
    make_key(&shop, "ops");
    shop.run("sign -d src -k ops.key");
    shop
}

#[test]
fn a_signed_index_leads_to_signed_files() {
    let shop = shop();
    assert!(shop.read(SIGNED_INDEX).contains("\"path\": \"streams/v1/test:download.sjson\""));
    assert!(shop.read(&format!("src/{INDEX}")).contains(PRODUCTS));
    assert_eq!(shop.listed("src --keyring ops.pub").len(), 2);
    assert!(shop.log("verify src --keyring ops.pub").contains("2 good signatures"));
}

#[test]
fn a_failed_signature_never_falls_back_to_unsigned() {
    let shop = shop();
    make_key(&shop, "other");
    shop.fails("query src", &["index.sjson", "not trusted", "--keyring"]);
    shop.fails("query src --keyring other.pub", &["not trusted"]);
    assert_eq!(shop.listed("src --keyring other.pub --keyring ops.pub").len(), 2);
    assert_eq!(shop.listed("src -U").len(), 2);
    shop.fails(&format!("query src/{INDEX} --keyring ops.pub"), &["has no signature"]);

    shop.replace(SIGNED_PRODUCTS, "amd64", "arm64");
    shop.fails("mirror src copy --keyring ops.pub", &["test:download.sjson: bad signature"]);
    shop.write(SIGNED_PRODUCTS, shop.read(&format!("src/{PRODUCTS}")));
    shop.fails("query src --keyring ops.pub", &["test:download.sjson: has no signature"]);
    fs::remove_file(shop.path(SIGNED_INDEX)).unwrap();
    shop.fails("query src --keyring ops.pub", &["must be signed"]);
    shop.fails("verify src --keyring ops.pub", &["must be signed"]);
    assert!(!shop.path("copy").exists());
}

#[test]
fn a_file_that_only_looks_signed_is_explained_without_a_keyring() {
    let shop = Workshop::default();
    shop.tree("src", &["noble/1/disk"]);
    shop.write(SIGNED_INDEX, shop.read(&format!("src/{INDEX}")));
    for command in ["query src", "mirror src copy", "verify src", "validate-images -d src -r a"] {
        let said = shop.fails(command, &["index.sjson: has no signature, though", "--no-verify"]);
        assert!(!said.contains("must be signed"), "{said}");
    }
    assert_eq!(shop.listed("src --no-verify"), ["noble/1/disk"]);
}

#[test]
fn verify_names_each_bad_or_stale_signature() {
    let shop = shop();
    shop.replace(&format!("src/{PRODUCTS}"), "amd64", "arm64");
    shop.fails("verify src --keyring ops.pub", &["sign the tree again", "found 1 problem"]);
    shop.replace(SIGNED_PRODUCTS, "amd64", "arm64");
    shop.replace(SIGNED_INDEX, "noble", "focal");
    fs::remove_file(shop.path("src/noble/1/disk")).unwrap();
    let faults = [
        "index.sjson: bad signature",
        "download.sjson: bad signature",
        "disk: missing",
        "found 3 problems",
    ];
    shop.fails("verify src --keyring ops.pub", &faults);
}

#[test]
fn a_whole_mirror_keeps_the_signatures_and_a_filtered_one_takes_the_users() {
    let shop = shop();
    make_key(&shop, "site");
    shop.run("mirror src copy --keyring ops.pub");
    assert_eq!(shop.read("copy/streams/v1/index.sjson"), shop.read(SIGNED_INDEX));
    assert_eq!(shop.listed(&format!("copy/{INDEX}")), shop.listed("copy --keyring ops.pub"));

    assert!(
        shop.log("mirror src copy release=noble --prune --keyring ops.pub").contains("--sign-key")
    );
    assert!(!shop.snapshot("copy").keys().any(|file| file.ends_with(".sjson")));
    shop.run("mirror src copy release=noble --keyring ops.pub --sign-key site.key");
    assert_eq!(shop.listed("copy --keyring site.pub"), ["noble/1/disk"]);
    shop.run("verify copy --keyring site.pub");

    shop.run("add -d copy --release own --kernel site.pub --sign-key site.key");
    let before = shop.snapshot("copy");
    shop.run("mirror src copy release=noble --keyring ops.pub");
    assert_eq!(shop.snapshot("copy"), before);
}

#[test]
fn a_change_renews_or_withdraws_signatures_but_never_leaves_them_stale() {
    let shop = shop();
    // As sstream-mirror leaves a signed tree.
    for unsigned in [INDEX, PRODUCTS] {
        fs::remove_file(shop.path("src").join(unsigned)).unwrap();
    }
    shop.write("kernel", "mine");
    shop.run("add -d src --release own --kernel kernel --sign-key ops.key");
    assert_eq!(shop.listed("src --keyring ops.pub").len(), 3);
    assert!(shop.log("add -d src --release other --kernel kernel").contains("streams sign -d"));
    assert_eq!(shop.listed("src").len(), 4);
}

#[test]
fn sign_refuses_bad_input_and_writes_nothing() {
    let shop = Workshop::default();
    shop.tree("src", &["noble/1/disk"]);
    make_key(&shop, "ops");
    shop.fails("sign -d src -k ops.pub", &["ops.pub", "no OpenPGP private key"]);
    shop.fails("query src --keyring ops.key", &["ops.key", "no OpenPGP public key"]);
    shop.write("src/streams/v1/zz.json", "{\"format\": ");
    let before = shop.snapshot("src");
    shop.fails("sign -d src -k ops.key", &["zz.json", "truncated"]);
    assert_eq!(shop.snapshot("src"), before);
}
