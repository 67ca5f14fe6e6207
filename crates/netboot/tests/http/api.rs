//! The API booter, against the example server and against servers that misbehave.

use std::{
    fs,
    sync::{Arc, Barrier},
    time::Duration,
};

use firstlight_netboot::{ApiBooter, Booter, LocalFiles, Query, Stage};
use futures_util::future::join_all;
use serde_json::json;
use tempfile::TempDir;
use tokio::net::TcpListener;

use crate::{
    api_server,
    fixture::{MAC, Server, Upstream, file_urls, send, send_head},
};

const OTHER_MAC: &str = "52:54:00:00:00:02";
const LONG: Duration = Duration::from_secs(120);

fn booter(url: &str, timeout: Duration) -> ApiBooter {
    ApiBooter::new(url.parse().unwrap(), timeout, LocalFiles::new(&[], &[]).unwrap())
}

fn query(mac: &str, stage: Stage) -> Query {
    Query { mac: mac.parse().unwrap(), arch: None, stage, caller: None }
}

#[tokio::test]
async fn the_example_server_boots_a_machine_until_it_is_done() {
    let directory = TempDir::new().unwrap();
    let root = directory.path().join("files");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let api = format!("http://{}", listener.local_addr().unwrap());
    let reply = json!({
        "kernel": "/files/kernel",
        "initrd": [format!("{api}/files/absolute"), format!("file://{}/local", root.display())],
        "cmdline": {"quiet": true, "config": {"url": "files/config"}},
        "message": "Hello there",
    });
    fs::write(directory.path().join(format!("{MAC}.json")), reply.to_string()).unwrap();
    fs::create_dir(&root).unwrap();
    let names = ["kernel", "absolute", "local", "config"];
    names.iter().for_each(|name| fs::write(root.join(name), name).unwrap());
    tokio::spawn(axum::serve(listener, api_server::routes(directory.path().into())).into_future());
    let files = LocalFiles::new(&[root], &[]).unwrap();
    let server =
        Server::start(ApiBooter::new(api.parse().unwrap(), LONG, files.clone()), files).await;

    let script = server.script(MAC).await.text().await.unwrap();
    assert!(
        script.starts_with("#!ipxe\nimgfree\necho Hello there\nkernel --name kernel http://"),
        "{script}"
    );
    let urls = file_urls(&script);
    assert!(script.ends_with(&format!("initrd=initrd1 config={} quiet\n", urls[3])), "{script}");
    assert_eq!(join_all(urls.iter().map(|url| server.text(url))).await, names);
    assert_eq!(server.script(OTHER_MAC).await.status(), 403);

    server.client.post(format!("{api}/done/{MAC}")).send().await.unwrap();
    assert_eq!(server.script(MAC).await.status(), 403);
    assert_eq!(server.get(&urls[0]).await.status(), 403);
    assert_eq!(server.text(&urls[3]).await, "config", "the booted system may still need it");
    let reason = format!("{MAC} script: refused: {api}/v1/boot/{MAC}: answered 404 Not Found");
    assert!(server.events().contains(&reason), "{}", server.events());
}

#[tokio::test]
async fn the_request_is_pixiecores_and_a_script_is_served_untouched() {
    let api = Upstream::start(|number, _, stream| match number {
        0 => send(stream, "302 Found\nlocation: /elsewhere", ""),
        _ => send(stream, "200 OK", r##"{"ipxe-script": "#!ipxe\r\nexit ; ${x}"}"##),
    });
    let booter = booter(&format!("{}/baz/", api.url.replace("//", "//u:p@")), LONG);
    let server = Server::start(booter, LocalFiles::new(&[], &[]).unwrap()).await;
    let script = server.script("52-54-00-AB-00-01").await.text().await.unwrap();
    assert_eq!(script, "#!ipxe\r\nexit ; ${x}");
    assert!(api.requests()[0].starts_with("get /baz/v1/boot/52:54:00:ab:00:01 http/1.1"));
    assert!(api.requests()[0].contains("authorization: basic dtpw"));
}

#[tokio::test]
async fn each_bad_answer_is_a_refusal_with_its_reason() {
    for (head, body, reason) in [
        ("201 Created", r#"{"kernel": "k"}"#.to_owned(), "answered 201 Created"),
        ("200 OK", "<html>".to_owned(), "not a JSON object"),
        ("200 OK", r#"{"kernel": "file:///etc/passwd"}"#.to_owned(), "not under a --file-root"),
        ("200 OK", json!({"kernel": "k", "cmdline": "a".repeat(2048)}).to_string(), "only 2047"),
        ("200 OK", " ".repeat(2 << 20), "over the limit of 1 MiB"),
    ] {
        let api = Upstream::start(move |_, _, stream| send(stream, head, &body));
        let refusal = booter(&api.url, LONG).admit(query(MAC, Stage::Dhcp)).await.unwrap_err();
        assert!(refusal.to_string().contains(reason), "{refusal}");
    }
}

#[tokio::test]
async fn a_url_on_the_cmdline_ends_in_its_files_extension_and_works_without_it() {
    let api = Upstream::start(|_, head, stream| match head.contains("/v1/boot/") {
        true => send(stream, "200 OK", r#"{"kernel": "k", "cmdline": {"url": {"url": "a.iso"}}}"#),
        false => send(stream, "200 OK", "image"),
    });
    let server = Server::start(booter(&api.url, LONG), LocalFiles::new(&[], &[]).unwrap()).await;
    let urls = file_urls(&server.script(MAC).await.text().await.unwrap());
    let bare = urls[1].strip_suffix("#/file.iso").unwrap();
    assert_eq!([server.text(&urls[1]).await, server.text(bare).await], ["image"; 2]);
}

#[tokio::test]
async fn the_timeout_covers_the_body() {
    let api = Upstream::start(|_, _, stream| {
        send_head(stream, "200 OK\ncontent-length: 9");
        std::thread::sleep(LONG);
    });
    let booter = booter(&api.url, Duration::from_millis(200));
    let refusal = booter.admit(query(MAC, Stage::Dhcp)).await.unwrap_err().to_string();
    assert!(refusal.ends_with("no answer in 200ms (--api-request-timeout)"), "{refusal}");
}

#[tokio::test]
async fn a_slow_answer_holds_up_no_other_machine_and_serves_its_later_stages() {
    let gate = Arc::new(Barrier::new(2));
    let api_gate = gate.clone();
    let api = Upstream::start(move |_, head, stream| {
        if head.contains(MAC) {
            api_gate.wait();
        }
        send(stream, "200 OK", r#"{"kernel": "k"}"#);
    });
    let booter = booter(&api.url, LONG);
    let retransmissions = join_all([(); 3].map(|()| booter.admit(query(MAC, Stage::Dhcp))));
    let (slow, _) = tokio::join!(biased; retransmissions, async {
        booter.admit(query(OTHER_MAC, Stage::Dhcp)).await.unwrap();
        tokio::task::spawn_blocking(move || gate.wait()).await.unwrap()
    });
    assert!(slow.iter().all(Result::is_ok));
    for stage in [Stage::BootServer, Stage::Loader, Stage::Kernel, Stage::Booting] {
        booter.admit(query(MAC, stage)).await.unwrap();
    }
    assert_eq!(api.requests().len(), 2);
    // iPXE's own DHCP asks the API again, which now never answers.
    booter.admit(query(MAC, Stage::Dhcp)).await.unwrap();
}
