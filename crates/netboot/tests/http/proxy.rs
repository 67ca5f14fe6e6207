//! The file proxy.

use std::{
    convert::Infallible,
    fs,
    io::{Read, Write},
    net::TcpStream,
    sync::{Arc, Barrier},
};

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_netboot::{BootFile, SendfileStream};
use futures_util::future::join_all;
use hyper::{Request, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use parking_lot::Mutex;
use tempfile::NamedTempFile;

use crate::fixture::{MAC, Server, Upstream, file, image, send, send_head};

const LARGE: usize = 9 << 20;

fn on_disk(content: &[u8]) -> (NamedTempFile, BootFile) {
    let saved = NamedTempFile::new().unwrap();
    fs::write(&saved, content).unwrap();
    let boot_file = file(saved.path().to_str().unwrap());
    (saved, boot_file)
}

fn expecting(content: &[u8], file: BootFile) -> BootFile {
    BootFile { sha256: digest(&SHA256, content).as_ref().try_into().ok(), ..file }
}

#[tokio::test]
async fn local_and_remote_files_come_with_a_length_whole_or_in_part() {
    let content = image(LARGE);
    let (_saved, local) = on_disk(&content);
    let upstream = Upstream::start(|_, _, stream| send(stream, "200 OK", image(LARGE)));
    let (server, urls) = Server::for_files(&[local, file(&upstream.url)]).await;
    for url in &urls {
        let part = |range| server.client.get(url).header("range", range).send();
        let middle = part("bytes=5000001-9000000").await.unwrap();
        assert_eq!(middle.status(), 206);
        assert_eq!(middle.headers()["content-range"], format!("bytes 5000001-9000000/{LARGE}"));
        assert!(middle.bytes().await.unwrap() == content[5_000_001..=9_000_000]);
        assert_eq!(part("bytes=99999999-").await.unwrap().status(), 416);
        let head = server.client.head(url).send().await.unwrap();
        assert_eq!(head.headers()["content-length"], LARGE.to_string());
        assert!(server.get(url).await.bytes().await.unwrap() == content);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn pipelined_responses_keep_their_order() {
    let (_saved, local) = on_disk(b"0123456789");
    let (server, urls) = Server::for_files(&[local]).await;
    let mut stream = TcpStream::connect(&server.url["http://".len()..]).unwrap();
    let target = &urls[0][server.url.len()..];
    let requests = ["range: bytes=7-", "range: bytes=99-", "range: bytes=2-3", "connection: close"]
        .map(|header| format!("GET {target} HTTP/1.1\r\nhost: h\r\n{header}\r\n\r\n"));
    stream.write_all(requests.concat().as_bytes()).unwrap();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    let bodies = replies.split("HTTP/1.1").filter_map(|reply| reply.split("\r\n\r\n").nth(1));
    assert_eq!(bodies.collect::<Vec<_>>(), ["789", "", "23", "0123456789"]);
}

#[tokio::test]
async fn another_server_can_mount_the_routes_and_never_sends_a_stand_in() {
    let content = image(300_000);
    let (_saved, local) = on_disk(&content);
    let (server, urls) = Server::for_files(&[local]).await;
    for (zero_copy, is_served) in [(false, true), (true, false)] {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url =
            urls[0].replace(&server.url, &format!("http://{}", listener.local_addr().unwrap()));
        let serve = async {
            let (stream, peer) = listener.accept().await.unwrap();
            let (stream, sendfile) = SendfileStream::new(stream);
            let service = service_fn(|request: Request<_>| async {
                let (request, sendfile) = (request.into_parts().0, zero_copy.then_some(&sendfile));
                Ok::<_, Infallible>(server.netboot.respond(&request, peer.ip(), sendfile).await)
            });
            let mut copying = http1::Builder::new();
            copying.writev(false).keep_alive(false);
            copying.serve_connection(TokioIo::new(stream), service).await.is_ok()
        };
        let fetch = async { server.client.get(url).send().await?.bytes().await };
        let (served, fetched) = tokio::join!(serve, fetch);
        assert_eq!(
            (served, fetched.ok().map(|body| body == content)),
            (is_served, is_served.then_some(true))
        );
    }
}

#[tokio::test]
async fn machines_share_one_download_and_are_served_while_it_runs() {
    let gate = Arc::new(Barrier::new(2));
    let upstream_gate = gate.clone();
    let upstream = Upstream::start(move |_, _, stream| {
        send_head(stream, "200 OK\ncontent-length: 10");
        stream.write_all(b"first").unwrap();
        upstream_gate.wait();
        stream.write_all(b" half").unwrap();
    });
    let (server, urls) = Server::for_files(&[file(&upstream.url)]).await;
    let mut responses = join_all((0..200).map(|_| server.get(&urls[0]))).await;
    for response in &mut responses {
        assert_eq!(response.chunk().await.unwrap().unwrap(), "first");
    }
    // The machine that caused the download leaves.
    responses.remove(0);
    gate.wait();
    for response in responses {
        assert_eq!(response.text().await.unwrap(), " half");
    }
    assert_eq!(upstream.requests().len(), 1);
}

#[tokio::test]
async fn a_copy_is_revalidated_replaced_kept_through_an_outage_and_dropped() {
    for (validator, condition) in
        [("etag", "if-none-match"), ("last-modified", "if-modified-since")]
    {
        let upstream = Upstream::start(move |number, _, stream| match number {
            0 => send(stream, &format!("200 OK\n{validator}: one"), "old"),
            1 => send(stream, "304 Not Modified", ""),
            2 => send(stream, &format!("200 OK\n{validator}: two"), "new"),
            3 | 6 => send(stream, "503 Down", ""),
            4 => {}
            _ => send(stream, "404 Gone", ""),
        });
        let (server, urls) = Server::for_files(&[file(&upstream.url)]).await;
        for expected in ["old", "old", "new", "new", "new"] {
            assert_eq!(server.text(&urls[0]).await, expected);
        }
        for _ in 0..2 {
            assert_eq!(server.get(&urls[0]).await.status(), 502);
        }
        let requests = upstream.requests();
        assert!(requests[1].contains(&format!("{condition}: one")));
        assert!(requests[3].contains(&format!("{condition}: two")));
    }
}

#[tokio::test]
async fn a_mirror_that_says_not_now_leaves_the_copy_in_service_unless_it_forbade_that() {
    const STATUSES: [&str; 4] = ["429 Slow down", "408 Timeout", "407 Proxy", "425 Early"];
    for (cache_control, status) in
        [("public", 200), ("max-age=9999, must-revalidate", 200), ("must-revalidate", 502)]
    {
        let upstream = Upstream::start(move |number, _, stream| match number {
            0 => send(stream, &format!("200 OK\netag: one\ncache-control: {cache_control}"), "old"),
            1..=4 => send(stream, STATUSES[number - 1], ""),
            _ => send(stream, "304 Not Modified", ""),
        });
        let (server, urls) = Server::for_files(&[file(&upstream.url)]).await;
        assert_eq!(server.text(&urls[0]).await, "old");
        for outage in STATUSES {
            assert_eq!(server.get(&urls[0]).await.status(), status, "{outage}, {cache_control}");
        }
        assert_eq!(server.text(&urls[0]).await, "old");
        assert!(upstream.requests()[0].contains("accept-encoding: identity"));
    }
}

#[tokio::test]
async fn a_redirect_that_goes_back_to_an_older_file_is_followed() {
    for validator in ["last-modified: Tue, 01 Sep 2026 00:00:00 GMT", "etag: \"1-2\""] {
        let latest = Arc::new(Mutex::new("v2"));
        let target = latest.clone();
        let upstream = Upstream::start(move |_, head, stream| match &head[5..7] {
            "la" => send(stream, &format!("302 Found\nlocation: /{}", target.lock()), ""),
            _ if head.contains("\nif-") => send(stream, "304 Not Modified", ""),
            version => send(stream, &format!("200 OK\n{validator}"), version),
        });
        let (server, urls) = Server::for_files(&[file(&format!("{}/latest", upstream.url))]).await;
        for version in ["v2", "v2", "v1", "v1"] {
            *latest.lock() = version;
            assert_eq!(server.text(&urls[0]).await, version);
        }
        let is_download = |head: &&String| head.starts_with("get /v") && !head.contains("\nif-");
        assert_eq!(upstream.requests().iter().filter(is_download).count(), 2);
    }
}

#[tokio::test]
async fn a_file_that_is_not_in_the_page_cache_arrives_whole() {
    let content = image(LARGE);
    // Unlike /tmp, this is never kept in memory alone.
    let saved = NamedTempFile::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    fs::write(&saved, &content).unwrap();
    saved.as_file().sync_all().unwrap();
    let (server, urls) = Server::for_files(&[file(saved.path().to_str().unwrap())]).await;
    for evicted_from in [0, 6 << 20] {
        posix_fadvise(&saved, evicted_from, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED).unwrap();
        let fetch = async |_| server.get(&urls[0]).await.bytes().await.unwrap();
        assert!(join_all((0..4).map(fetch)).await.iter().all(|body| *body == content));
    }
}

#[tokio::test]
async fn what_may_not_be_stored_is_fetched_each_time() {
    let upstream = Upstream::start(|number, _, stream| {
        send(stream, "200 OK\ncache-control: No-Store", number.to_string());
    });
    let (server, urls) = Server::for_files(&[file(&upstream.url)]).await;
    assert_eq!([server.text(&urls[0]).await, server.text(&urls[0]).await], ["0", "1"]);
}

#[tokio::test]
async fn a_broken_download_is_never_served_as_whole() {
    let upstream = Upstream::start(|number, _, stream| {
        let (framing, body) = match number {
            0 => ("content-length: 5", "who"),
            1 => ("transfer-encoding: chunked", "3\r\nwho\r\n"),
            _ => ("transfer-encoding: chunked", "3\r\nwho\r\n2\r\nle\r\n0\r\n\r\n"),
        };
        send_head(stream, &format!("200 OK\netag: x\n{framing}"));
        stream.write_all(body.as_bytes()).unwrap();
    });
    let (server, urls) = Server::for_files(&[file(&upstream.url)]).await;
    for _ in 0..2 {
        let fetch =
            async { server.client.get(&urls[0]).send().await?.error_for_status()?.text().await };
        assert!(fetch.await.is_err());
        assert_eq!(fs::read_dir(&server.cache).unwrap().count(), 1, "only the lock is left");
    }
    let whole = server.get(&urls[0]).await;
    assert_eq!(whole.content_length(), Some(5));
    assert_eq!(whole.text().await.unwrap(), "whole");
}

#[tokio::test]
async fn no_byte_is_served_of_a_file_with_the_wrong_digest() {
    let upstream = Upstream::start(|number, _, stream| {
        send(stream, "200 OK", if number == 0 { "evil" } else { "good" });
    });
    let (saved, local) = on_disk(b"altered");
    let files = [local, file(&upstream.url)].map(|file| expecting(b"good", file));
    let (server, urls) = Server::for_files(&files).await;
    for url in &urls {
        assert_eq!(server.get(url).await.status(), 502);
    }
    assert_eq!(server.events().matches("has SHA-256").count(), 2);
    fs::write(&saved, "good").unwrap();
    for url in [&urls[0], &urls[1], &urls[1]] {
        assert_eq!(server.text(url).await, "good");
    }
    assert_eq!(upstream.requests().len(), 2, "a checked copy needs no revalidation");
}

#[tokio::test]
async fn a_file_larger_than_the_cache_passes_through_unless_it_must_be_checked() {
    let content = image(Server::CACHE_SIZE + 1);
    let served = content.clone();
    let upstream =
        Upstream::start(move |_, head, stream| match head.contains("range: bytes=1-2") {
            true => send(stream, "206 Part\ncontent-range: bytes 1-2/20971521", "ab"),
            false => send(stream, "200 OK", &served),
        });
    let files = [file(&upstream.url), expecting(&content, file(&upstream.url))];
    let (server, urls) = Server::for_files(&files).await;
    let whole = server.get(&urls[0]).await;
    assert_eq!(whole.content_length(), Some(content.len() as u64));
    assert!(whole.bytes().await.unwrap() == content);
    let part = server.client.get(&urls[0]).header("range", "bytes=1-2").send().await.unwrap();
    assert_eq!((part.status().as_u16(), &*part.text().await.unwrap()), (206, "ab"));
    assert_eq!(server.get(&urls[1]).await.status(), 502);
    assert!(server.events().contains("does not fit in 20 MiB (--file-cache-size)"));
    assert_eq!(fs::read_dir(&server.cache).unwrap().count(), 1, "only the lock is left");
}

#[tokio::test]
async fn only_sealed_urls_are_fetched_and_their_secrets_go_only_upstream() {
    let upstream = Upstream::start(|_, _, stream| send(stream, "401 No", ""));
    let secret = upstream.url.replace("//", "//ops:hunter2@") + "/k?signature=hunter2";
    let (server, urls) = Server::for_files(&[file(&secret)]).await;
    for forged in [
        format!("{}/_/file?name={}", server.url, upstream.url),
        format!("{}/_/file?name=kernel", server.url),
        urls[0].replace("name=", "name=AAAA"),
        urls[0].replace("%3A01", "%3A02"),
    ] {
        assert_eq!(server.get(&forged).await.status(), 403, "{forged}");
    }
    assert_eq!(upstream.requests().len(), 0);
    let failure = server.get(&urls[0]).await.text().await.unwrap();
    assert!(upstream.requests()[0].contains("authorization: basic b3bzomh1bnrlcji="));
    let reason = format!("{MAC} kernel: refused: cannot fetch {}/k: answered 401", upstream.url);
    assert!(server.events().contains(&reason), "{}", server.events());
    assert!(!(failure + &server.events() + &urls[0]).contains("hunter2"));
}

#[tokio::test]
async fn a_mirrors_password_does_not_follow_redirects_to_another_server() {
    let other = Upstream::start(|number, _, stream| match number {
        0 => send(stream, "302 Found\nlocation: /again", ""),
        _ => send(stream, "200 OK", "kernel"),
    });
    let location = format!("302 Found\nlocation: {}/k", other.url);
    let mirror = Upstream::start(move |number, _, stream| match number {
        0 => send(stream, "301 Moved\nlocation: /moved", ""),
        _ => send(stream, &location, ""),
    });
    let (server, urls) = Server::for_files(&[file(&mirror.url.replace("//", "//u:p%40@"))]).await;
    assert_eq!(server.text(&urls[0]).await, "kernel");
    assert!(mirror.requests().iter().all(|head| head.contains("authorization: basic dtpwqa==")));
    assert!(!other.requests().concat().contains("authorization"), "{:?}", other.requests());
}

#[tokio::test]
async fn a_redirect_that_leads_nowhere_is_named() {
    for (location, reason) in [("/", "more than 10 times"), ("file:///k", "the scheme `file`")] {
        let head = format!("302 Found\nlocation: {location}");
        let mirror = Upstream::start(move |_, _, stream| send(stream, &head, ""));
        let (server, urls) = Server::for_files(&[file(&mirror.url)]).await;
        assert_eq!(server.get(&urls[0]).await.status(), 502);
        assert!(server.events().contains(reason), "{}", server.events());
    }
}

#[tokio::test]
async fn a_bad_request_is_told_what_is_wrong() {
    let (server, _) = Server::for_files(&[file("http://127.0.0.1:9/k")]).await;
    for (target, host, status, text) in [
        ("ipxe?arch=x86_64&mac=52-54-00-00-00-01", "boot:81", 200, "http://boot:81/_/file"),
        ("ipxe?arch=1", "h", 400, "`mac` is missing"),
        ("ipxe?arch=1&mac=52:54", "h", 400, "is not a MAC address"),
        ("ipxe?arch=7&mac=525400000001", "h", 400, "`arch` must be"),
        ("ipxe?arch=1&mac=525400000001", "h || shell", 400, "Host header"),
        ("file", "h", 400, "`name` is missing"),
        ("booting?mac=525400000001", "h", 200, "# Booting"),
        ("loader/52:54:00:00:00:01/2/autoexec.ipxe", "h", 404, "not found"),
    ] {
        let request = server.client.get(format!("{}/_/{target}", server.url)).header("host", host);
        let response = request.send().await.unwrap();
        assert_eq!(response.status(), status, "{target}");
        assert!(response.text().await.unwrap().contains(text), "{target}");
    }
}
