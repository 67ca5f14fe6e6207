use firstlight_testkit::{
    run,
    streams::{FileServer, Workshop, sha256},
};
use serde_json::{Value, json};

use super::make_key;

const IMAGES: &str = "out/images/streams/v1/com.ubuntu.cloud-released-imagemetadata.json";

/// The one version that a generated product has, which must be named like a day.
#[track_caller]
fn only_version(product: &Value) -> &Value {
    let versions = product["versions"].as_object().unwrap();
    assert!(versions.len() == 1 && versions.keys().all(|name| name.len() == 8), "{versions:?}");
    &versions.values().next().unwrap()["items"]
}

#[track_caller]
fn report(shop: &Workshop, words: &str) -> Value {
    serde_json::from_str(&shop.run(&format!("{words} --format json"))).unwrap()
}

#[track_caller]
fn agents(shop: &Workshop, flags: &str) -> Value {
    report(shop, &format!("validate-agents -d out {flags}"))["Matching Agent Binary Versions"]
        .take()
}

fn with_tarballs(names: &[&str]) -> Workshop {
    let shop = Workshop::default();
    names.iter().for_each(|name| shop.write(&format!("out/tools/{name}.tgz"), name));
    shop
}

#[test]
fn an_image_is_written_in_jujus_layout() {
    let shop = Workshop::default();
    shop.run("generate-image -d out -i 1234 -r east -u https://cloud/v3 --base ubuntu@22.04 --virt-type kvm --storage ssd");
    let (index, products) = (shop.json("out/images/streams/v1/index.json"), shop.json(IMAGES));
    let updated = index["updated"].as_str().unwrap();
    jiff::fmt::rfc2822::parse(updated).unwrap();
    assert_eq!(
        index,
        json!({"format": "index:1.0", "updated": updated, "index": {"com.ubuntu.cloud:custom": {
            "format": "products:1.0", "datatype": "image-ids", "updated": updated, "cloudname": "custom",
            "clouds": [{"region": "east", "endpoint": "https://cloud/v3"}],
            "path": "streams/v1/com.ubuntu.cloud-released-imagemetadata.json",
            "products": ["com.ubuntu.cloud:server:22.04:amd64"]}}})
    );
    assert_eq!(products["content_id"], "com.ubuntu.cloud:custom");
    let product = &products["products"]["com.ubuntu.cloud:server:22.04:amd64"];
    assert_eq!([&product["version"], &product["arch"]], ["22.04", "amd64"]);
    assert_eq!(
        *only_version(product),
        json!({"1234": {"id": "1234", "region": "east", "endpoint": "https://cloud/v3", "virt": "kvm", "root_store": "ssd"}})
    );
    let text = shop.read(IMAGES);
    assert!(text.starts_with("{\n    \"") && text.ends_with('}') && !text.contains("datatype"));

    let index_url = format!("file://{}", shop.path("out/images/streams/v1/index.json").display());
    assert_eq!(
        shop.run("validate-images -p openstack -d out -r east -u https://cloud/v3/ -s jammy"),
        format!(
            "ImageIds:\n- \"1234\"\nRegion: east\nResolve Metadata:\n  source: local metadata directory\n  \
             signed: false\n  indexURL: {index_url}\n"
        )
    );
}

#[test]
fn runs_accumulate_and_only_an_equal_image_is_replaced() {
    let shop = Workshop::default();
    let generate =
        |flags: &str| shop.run(&format!("generate-image -d out -u http://cloud {flags}"));
    generate("-i old -r east");
    shop.edit(IMAGES, |file| file["x-owner"] = json!({"team": "ops"}));
    for flags in [
        "-i daily -r east --stream daily",
        "-i shared -r east --virt-type hvm",
        "-i shared -r west",
        "-i arm -r east -a arm64",
        "-i jammy -r east -s jammy",
        "-i new -r east",
    ] {
        generate(flags);
    }
    for (flags, ids) in [
        ("-r east", json!(["arm", "new", "shared"])),
        ("-r east -a arm64", json!(["arm"])),
        ("-r west -s noble", json!(["shared"])),
        ("-r east --stream daily", json!(["daily"])),
        ("-r east --base ubuntu@22.04", json!(["jammy"])),
    ] {
        assert_eq!(
            report(&shop, &format!("validate-images -d out {flags}"))["ImageIds"],
            ids,
            "{flags}"
        );
    }
    assert_eq!(shop.json(IMAGES)["x-owner"], json!({"team": "ops"}));
    for flags in ["-r north", "-r east -u http://other", "-r east -s focal"] {
        shop.fails(&format!("validate-images -d out {flags}"), &["no match"]);
    }
}

/// Lists one image of 24.04 in the region `east`, as a tool other than Juju would.
fn add_foreign_entry(shop: &Workshop, index: &str, content_id: &str) {
    let product = "com.ubuntu.cloud:server:24.04:amd64";
    let path = format!("streams/v1/{content_id}.json");
    let versions = json!({"20200101": {"items": {"a": {"id": content_id, "region": "east"}}}});
    let products = json!({"format": "products:1.0", "content_id": content_id,
        "products": {product: {"virt": "kvm", "versions": versions}}});
    shop.write(&format!("out/images/{path}"), products.to_string());

    let index = format!("out/images/streams/v1/{index}.json");
    if !shop.path(&index).exists() {
        shop.write(&index, r#"{"format": "index:1.0", "index": {}}"#);
    }
    shop.edit(&index, |index| {
        index["index"][content_id] = json!({"format": "products:1.0", "datatype": "image-ids",
            "path": path, "products": [product], "cloudname": "site",
            "clouds": [{"region": "east", "endpoint": "http://cloud"}]});
    });
}

#[test]
fn an_image_joins_the_entry_that_juju_might_read_in_place_of_ours() {
    for index in ["index", "index2"] {
        let shop = Workshop::default();
        add_foreign_entry(&shop, index, "glance");
        let generate = |flags| shop.log(&format!("generate-image -d out -u http://cloud {flags}"));
        let entries = || shop.json(&format!("out/images/streams/v1/{index}.json"))["index"].take();
        for flags in ["-i old -r east", "-i new -r east", "-i arm -r east -a arm64"] {
            assert!(generate(flags).contains("listed in glance"));
        }
        assert_eq!(entries().as_object().unwrap().len(), 1);
        assert_eq!(entries()["glance"]["cloudname"], "site");
        assert_eq!(shop.path("out/images/streams/v1/index.json").exists(), index == "index");

        assert_eq!(generate("-i west -r west"), "");
        // In our entry this would bring `east` to that entry's 24.04.
        assert!(generate("-i jammy -r east -s jammy").contains("listed in glance"));
        for (flags, ids) in [
            ("-r east", json!(["arm", "new"])),
            ("-r west", json!(["west"])),
            ("-r east -s jammy", json!(["jammy"])),
        ] {
            let validate = format!("validate-images -d out {flags}");
            assert_eq!(report(&shop, &validate)["ImageIds"], ids, "{flags}");
            assert_eq!(shop.log(&validate), "");
        }
    }
}

#[test]
fn entries_that_juju_must_choose_between_are_named() {
    let shop = Workshop::default();
    add_foreign_entry(&shop, "index", "one");
    add_foreign_entry(&shop, "index", "two");
    let said = shop.log("validate-images -d out -r east");
    assert!(said.contains("one.json and streams/v1/two.json each match"), "{said}");

    let before = shop.snapshot("out");
    shop.fails("generate-image -d out -i a -r east -u http://cloud", &["one and two", "at random"]);
    assert_eq!(shop.snapshot("out"), before);
}

#[test]
fn an_empty_flag_has_its_default() {
    let shop = with_tarballs(&["released/juju-3.6.1-ubuntu-amd64"]);
    shop.run("generate-image -d out -i a -r east -u http://cloud --stream= --base= --storage=");
    let images = report(&shop, "validate-images -d out -r east --stream= --series= --arch=");
    assert_eq!(images["ImageIds"], json!(["a"]));

    shop.run("generate-agents -d out --stream=");
    let flags = "--stream= --os-type= --juju-version= --majorminor-version= --region=";
    assert_eq!(agents(&shop, flags), json!(["3.6.1-ubuntu-amd64"]));
}

#[test]
fn a_writing_command_finishes_when_nobody_reads_its_output() {
    let shop = with_tarballs(&["released/juju-3.6.1-ubuntu-amd64", "released/notes"]);
    make_key(&shop, "ops");
    for words in [
        "generate-agents -d out",
        "generate-image -d out -i a -r east -u http://cloud",
        "add -d out --release own --kernel ops.pub",
        "sign -d out -k ops.key",
        "mirror out/tools copy --keyring ops.pub --progress -v",
    ] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = shop.command(words);
        let status = command.stdout(writer.try_clone().unwrap()).stderr(writer).status().unwrap();
        assert!(status.success(), "{words}");
    }
    assert_eq!(shop.listed("copy --keyring ops.pub"), ["released/juju-3.6.1-ubuntu-amd64.tgz"]);
    assert_eq!(shop.run("query out/images --keyring ops.pub -o %(item_name)s").lines().count(), 2);
}

#[test]
fn the_cloud_comes_from_the_configuration_or_the_environment() {
    let shop = Workshop::default();
    shop.write(
        "site.toml",
        "region = 'west'\nendpoint = 'http://cloud'\nmetadata-source = 'site'\nlisten = ':80'",
    );
    shop.run("generate-image --config site.toml -d site -i b");
    assert!(shop.run("validate-images --config site.toml").contains("- b\nRegion: west"));

    shop.fails("generate-image -i a -u http://cloud", &["-r", "OS_REGION_NAME"]);
    shop.fails("generate-image -i a -r east", &["-u", "OS_AUTH_URL"]);
    let openrc = [("OS_REGION_NAME", "east"), ("OS_AUTH_URL", "http://cloud/v3")];
    run(shop.command("generate-image -i a").envs(openrc));
    assert!(run(shop.command("validate-images -d .").envs(openrc)).contains("- a\nRegion: east"));
}

#[test]
fn a_damaged_tree_is_not_overwritten() {
    let shop = Workshop::default();
    let generate = "generate-image -d out -i a -r east -u http://cloud";
    shop.run(generate);
    shop.write(IMAGES, &shop.read(IMAGES)[..100]);
    let before = shop.snapshot("out");
    shop.fails(generate, &["imagemetadata.json", "truncated"]);
    assert_eq!(shop.snapshot("out"), before);
}

#[test]
fn agents_are_listed_by_stream_in_both_indexes() {
    let shop = with_tarballs(&[
        "released/juju-3.6.1-linux-amd64",
        "released/notes",
        "proposed/juju-4.0-rc1-ubuntu-arm64",
    ]);
    assert!(shop.log("generate-agents -d out").contains("notes.tgz"));
    let said = shop.run("generate-agent-binaries -d out --stream proposed");
    assert!(said.ends_with("Writing tools/streams/v1/com.ubuntu.juju-proposed-agents.json\nWriting tools/streams/v1/index2.json\n"), "{said}");

    let content_ids = |name: &str| {
        let index = shop.json(&format!("out/tools/streams/v1/{name}.json"));
        index["index"].as_object().unwrap().keys().cloned().collect::<Vec<_>>()
    };
    assert_eq!(content_ids("index"), ["com.ubuntu.juju:released:agents"]);
    assert_eq!(
        content_ids("index2"),
        ["com.ubuntu.juju:proposed:agents", "com.ubuntu.juju:released:agents"]
    );
    let products = shop.json("out/tools/streams/v1/com.ubuntu.juju-released-agents.json");
    let content = "released/juju-3.6.1-linux-amd64";
    assert_eq!(
        *only_version(&products["products"]["com.ubuntu.juju:ubuntu:amd64"]),
        json!({"3.6.1-ubuntu-amd64": {"release": "ubuntu", "version": "3.6.1", "arch": "amd64", "size": content.len(),
            "path": format!("{content}.tgz"), "ftype": "tar.gz", "sha256": sha256(content)}})
    );
    assert_eq!(
        agents(&shop, ""),
        json!([
            "3.6.1-centos-amd64",
            "3.6.1-genericlinux-amd64",
            "3.6.1-linux-amd64",
            "3.6.1-ubuntu-amd64"
        ])
    );
    assert_eq!(agents(&shop, "--stream proposed"), json!(["4.0-rc1-ubuntu-arm64"]));

    shop.run("mirror out/tools copy");
    assert_eq!(shop.listed("copy"), shop.listed("out/tools"));
    assert_eq!(
        shop.read("copy/streams/v1/index.json"),
        shop.read("out/tools/streams/v1/index.json")
    );
}

#[test]
fn agents_are_found_by_version_os_type_and_series() {
    let shop = with_tarballs(&[
        "released/juju-2.8.0-trusty-amd64",
        "released/juju-3.5.9-ubuntu-amd64",
        "released/juju-3.10.0-ubuntu-amd64",
    ]);
    shop.run("generate-agents -d out");
    let old = shop.json("out/tools/streams/v1/com.ubuntu.juju-released-tools.json");
    assert!(old["products"]["com.ubuntu.juju:14.04:amd64"].is_object());
    for (flags, found) in [
        ("-t ubuntu", json!(["3.10.0-ubuntu-amd64", "3.5.9-ubuntu-amd64"])),
        ("-s trusty", json!(["2.8.0-trusty-amd64"])),
        ("-j 3.5.9", json!(["3.5.9-ubuntu-amd64"])),
        ("--juju-version current", json!(["3.10.0-ubuntu-amd64"])),
        ("--majorminor-version 3.5", json!(["3.5.9-ubuntu-amd64"])),
        ("--majorminor-version 2", json!(["2.8.0-trusty-amd64"])),
    ] {
        assert_eq!(agents(&shop, flags), found, "{flags}");
    }
    shop.fails("validate-agent-binaries -d out -j 9.9.9", &["no agent binary 9.9.9"]);
}

#[test]
fn a_changed_tarball_is_an_error_until_the_stream_is_cleaned() {
    let name = "released/juju-3.6.1-ubuntu-amd64";
    let shop = with_tarballs(&[name, "released/juju-3.6.0-ubuntu-amd64"]);
    shop.run("generate-agents -d out");
    std::fs::remove_file(shop.path("out/tools/released/juju-3.6.0-ubuntu-amd64.tgz")).unwrap();
    shop.run("generate-agents -d out");
    assert_eq!(agents(&shop, "").as_array().unwrap().len(), 2);

    shop.write(&format!("out/tools/{name}.tgz"), "rebuilt");
    let before = shop.snapshot("out");
    shop.fails("generate-agents -d out", &[name, "--clean"]);
    assert_eq!(shop.snapshot("out"), before);
    shop.run("generate-agents -d out --clean");
    assert_eq!(agents(&shop, ""), json!(["3.6.1-ubuntu-amd64"]));
    shop.run("verify out");
}

#[test]
fn with_no_tarballs_the_public_stream_is_listed() {
    let shop = with_tarballs(&["released/juju-3.6.1-ubuntu-amd64"]);
    make_key(&shop, "ops");
    shop.run("generate-agents -d out --sign-key ops.key");
    std::fs::rename(shop.path("out/tools"), shop.path("public")).unwrap();
    shop.fails(
        "generate-agents -d out --keyring ops.pub --prevent-fallback",
        &["no agent binaries"],
    );
    shop.fails("generate-agents -d out", &["no agent binaries", "not trusted"]);
    shop.run("generate-agents -d out --keyring ops.pub");
    assert_eq!(agents(&shop, ""), json!(["3.6.1-ubuntu-amd64"]));
}

#[test]
fn a_cloud_with_a_mirror_is_sent_there_signed_or_not() {
    let shop = with_tarballs(&["released/juju-3.6.1-ubuntu-amd64"]);
    shop.write("near/tools/released/juju-3.6.2-ubuntu-amd64.tgz", "near");
    shop.run("generate-agents -d near");
    shop.run("generate-agents -d out --public");
    assert_eq!(agents(&shop, "-r east"), json!(["3.6.1-ubuntu-amd64"]));

    let near = FileServer::start(shop.path("near/tools"));
    let mirrors = json!({"format": "mirrors:1.0", "mirrors": {"com.ubuntu.juju:released:agents": [{
        "mirror": near.url, "path": "streams/v1/com.ubuntu.juju-released-agents.json",
        "clouds": [{"region": "East 1", "endpoint": "http://cloud/"}]}]}});
    shop.write("out/tools/streams/v1/cpc-mirrors.json", mirrors.to_string());
    make_key(&shop, "ops");
    for keyring in ["", "--keyring ops.pub"] {
        let found =
            report(&shop, &format!("validate-agents -d out -r east1 -u http://cloud {keyring}"));
        assert_eq!(found["Matching Agent Binary Versions"], json!(["3.6.2-ubuntu-amd64"]));
        assert_eq!(found["Resolve Metadata"]["mirrorURL"], format!("{}/", near.url));
        assert_eq!(agents(&shop, &format!("-r west {keyring}")), json!(["3.6.1-ubuntu-amd64"]));
        shop.run("sign -d out -k ops.key");
        shop.run("sign -d near -k ops.key");
    }
    assert!(shop.read("out/tools/streams/v1/mirrors.sjson").contains("cpc-mirrors.sjson"));
}
