use firstlight_testkit::{
    Mock,
    streams::{FileServer, INDEX, PRODUCTS, Workshop, sha256},
};
use serde_json::{Value, json};

fn shop() -> Workshop {
    let shop = Workshop::default();
    shop.tree("src", &["noble/1/disk", "noble/2/disk", "noble/2/iso", "jammy/1/disk"]);
    shop
}

#[test]
fn every_form_of_source_gives_the_same_items() {
    let shop = shop();
    let web = FileServer::start(shop.path("src"));
    for source in [
        "src".into(),
        format!("src/{INDEX}"),
        format!("src --path {PRODUCTS}"),
        format!("file://{}", shop.path("src").display()),
        web.url.clone(),
        format!("{}/{PRODUCTS}", web.url),
    ] {
        assert_eq!(
            shop.listed(&format!("{source} ftype=disk --max 1")),
            ["jammy/1/disk", "noble/2/disk"]
        );
    }
}

#[test]
fn each_output_format_shows_the_item() {
    let shop = shop();
    let web = FileServer::start(shop.path("src"));
    let query = |flags: &str| shop.run(&format!("query {} ftype=iso {flags}", web.url));
    assert_eq!(
        query(""),
        "PRODUCT  VERSION  ITEM  SIZE  PATH\nnoble    2        iso   11 B  noble/2/iso\n"
    );
    assert_eq!(query("-o %(release)s:%(size)s"), "noble:11\n");
    assert!(query("--pretty").starts_with("{'arch': 'amd64',\n 'content_id': 'test:download',\n"));
    assert_eq!(
        serde_json::from_str::<Value>(&query("--json")).unwrap(),
        json!([{
            "arch": "amd64", "content_id": "test:download", "format": "products:1.0", "ftype": "iso",
            "item_name": "iso", "item_url": format!("{}/noble/2/iso", web.url), "path": "noble/2/iso",
            "product_name": "noble", "release": "noble", "sha256": sha256("noble/2/iso"), "size": "11",
            "version_name": "2"
        }])
    );
    assert_eq!(query("release=none --json"), "[]\n");
    query("-v --log-file log");
    assert!(shop.read("log").contains(PRODUCTS));
}

#[test]
fn an_index_may_list_an_index_but_not_itself() {
    let shop = shop();
    let inner = "streams/v1/inner.json";
    let nested = |path| json!({"format": "index:1.0", "path": path});
    shop.write(&format!("src/{inner}"), shop.read(&format!("src/{INDEX}")));
    shop.edit(&format!("src/{INDEX}"), |index| index["index"] = json!({"inner": nested(inner)}));
    assert_eq!(shop.listed("src").len(), 4);
    shop.run("mirror src copy --max 1");
    assert_eq!(shop.listed("copy").len(), 3);

    shop.edit(&format!("src/{inner}"), |index| index["index"]["outer"] = nested(INDEX));
    for command in ["query src", "mirror src copy", "verify src"] {
        shop.fails(command, &[&format!("index loop: {INDEX} lists {inner} lists {INDEX}")]);
    }
}

#[test]
fn a_bad_file_is_named_and_nothing_is_printed() {
    let shop = shop();
    let web = FileServer::start(shop.path("src"));
    for source in ["src", &web.url] {
        shop.fails(
            &format!("query {source} --max-streams-size 500"),
            &[PRODUCTS, "--max-streams-size"],
        );
    }
    let products = shop.read(&format!("src/{PRODUCTS}"));
    shop.write(&format!("src/{PRODUCTS}"), &products[..products.len() / 2]);
    assert!(shop.fails("query src --json", &[PRODUCTS, "truncated"]).starts_with("firstlight: "));
    shop.fails("query nowhere", &["nowhere has no streams/v1/index.sjson or index.json"]);
    shop.fails("query src release", &["KEY=VALUE"]);
}

#[test]
fn a_failing_server_gets_three_attempts() {
    let mock = Mock::start(|_| (503, String::new()));
    Workshop::default().fails(&format!("query {}", mock.url), &["HTTP 503"]);
    assert_eq!(mock.seen("/").len(), 3);
}
