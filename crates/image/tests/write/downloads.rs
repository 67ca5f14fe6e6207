//! Servers that drop, stall, ignore ranges and change their files.

use std::{
    io::{self, BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use firstlight_image::{Compression, Failure, Source, Written};

use crate::{
    assert_fails,
    formats::compress,
    sha256,
    support::{
        MIB,
        disk::MemoryDisk,
        erasing, noise,
        qcow2::{Layout, build},
    },
};

const TIMEOUT: Duration = Duration::from_secs(30);
/// For a test that waits it out.
const SHORT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone)]
struct Request {
    number: usize,
    path: String,
    start: Option<usize>,
}

struct Reply {
    head: String,
    body: Vec<u8>,
    stalls: bool,
}

struct Server {
    url: String,
    requests: Arc<Mutex<Vec<Request>>>,
}

impl Reply {
    fn status(status: &str) -> Self {
        Self { head: format!("{status}\r\nContent-Length: 0"), body: Vec::new(), stalls: false }
    }

    fn file(file: &[u8], start: Option<usize>) -> Self {
        let size = file.len();
        let status = match start {
            Some(start) => format!("206 Part\r\nContent-Range: bytes {start}-{}/{size}", size - 1),
            None => "200 OK".to_owned(),
        };
        let body = file[start.unwrap_or(0)..].to_vec();
        Self { head: format!("{status}\r\nContent-Length: {}", body.len()), body, stalls: false }
    }

    fn cut(mut self, length: usize) -> Self {
        self.body.truncate(length);
        self
    }

    fn with(self, header: &str) -> Self {
        Self { head: format!("{}\r\n{header}", self.head), ..self }
    }

    fn send(self, mut stream: TcpStream) -> io::Result<()> {
        write!(stream, "HTTP/1.1 {}\r\nConnection: close\r\n\r\n", self.head)?;
        stream.write_all(&self.body)?;
        if self.stalls {
            io::copy(&mut stream, &mut io::sink())?;
        }
        Ok(())
    }
}

impl Server {
    fn start(answer: impl Fn(&Request) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/image", listener.local_addr().unwrap());
        let requests = Arc::new(Mutex::new(Vec::new()));
        let log = requests.clone();
        thread::spawn(move || {
            for (number, stream) in listener.incoming().map(Result::unwrap).enumerate() {
                let lines = BufReader::new(&stream).lines().map(Result::unwrap);
                let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
                let range = head.iter().find_map(|line| line.strip_prefix("range: bytes="));
                let start = range.map(|range| range.trim_end_matches('-').parse().unwrap());
                let path = head[0].split(' ').nth(1).unwrap().to_owned();
                let request = Request { number, path, start };
                let reply = answer(&request);
                log.lock().unwrap().push(request);
                thread::spawn(move || reply.send(stream));
            }
        });
        Self { url, requests }
    }

    fn write(&self, disk: &MemoryDisk, timeout: Duration) -> Result<Written, Failure> {
        let source = Source::url(&self.url, timeout).unwrap();
        firstlight_image::write(source, disk, &erasing(None), |_| {})
    }

    #[track_caller]
    fn assert_gives(&self, image: &[u8], timeout: Duration) {
        let disk = MemoryDisk::used(image.len());
        self.write(&disk, timeout).unwrap();
        assert!(disk.bytes() == image);
    }

    fn seen<T>(&self, part: impl Fn(&Request) -> T) -> Vec<T> {
        self.requests.lock().unwrap().iter().map(part).collect()
    }
}

fn image() -> Vec<u8> {
    noise(1, 3 * MIB)
}

#[test]
fn a_download_resumes_where_it_dropped() {
    let server = Server::start(|request| Reply::file(&image(), request.start).cut(1_100_000));
    server.assert_gives(&image(), TIMEOUT);
    assert_eq!(server.seen(|request| request.start), [None, Some(1_100_000), Some(2_200_000)]);
}

#[test]
fn the_digest_holds_across_drops_in_any_format_with_or_without_ranges() {
    for file in [compress(Compression::Zstd, &image()), build(&image(), Layout::MIXED)] {
        for has_ranges in [true, false] {
            let served = file.clone();
            let server = Server::start(move |request| {
                let reply = Reply::file(&served, request.start.filter(|_| has_ranges));
                reply.cut(700_000 * (request.number + 1))
            });
            let source = Source::open(server.url.as_ref()).unwrap();
            let disk = MemoryDisk::used(3 * MIB);
            firstlight_image::write(source, &disk, &erasing(sha256(&file)), |_| {}).unwrap();
            assert!(disk.bytes() == image());
        }
    }
}

#[test]
fn scattered_clusters_take_few_requests() {
    let image = noise(1, 6 * MIB);
    let file = build(&image, Layout { cluster_bits: 12, ..Layout::MIXED });
    let server = Server::start(move |request| Reply::file(&file, request.start));
    server.assert_gives(&image, TIMEOUT);
    assert!(server.seen(|_| ()).len() <= 5, "{:?}", server.seen(|request| request.start));
}

#[test]
fn a_stall_and_an_outage_are_outlasted() {
    let server = Server::start(|request| match request.number {
        0 | 2 => Reply::status("503 Busy"),
        1 => Reply { stalls: true, ..Reply::file(&image(), None).cut(2 * MIB) },
        _ => Reply::file(&image(), request.start),
    });
    server.assert_gives(&image(), 2 * SHORT_TIMEOUT);
}

#[test]
fn a_reply_of_unknown_length_is_read_to_its_end() {
    let server = Server::start(|_| Reply { head: "200 OK".into(), body: image(), stalls: false });
    server.assert_gives(&image(), TIMEOUT);
}

#[test]
fn a_download_stays_with_its_mirror_until_that_refuses() {
    let server = Server::start(|request| match (request.path.as_str(), request.number) {
        ("/image", number) => Reply::status("302 Found").with(&format!("Location: /m{number}")),
        (_, 3) => Reply::status("403 Expired"),
        _ => Reply::file(&image(), request.start).cut(MIB),
    });
    server.assert_gives(&image(), TIMEOUT);
    let paths = server.seen(|request| request.path.clone());
    assert_eq!(paths, ["/image", "/m0", "/m0", "/m0", "/image", "/m4"]);
}

#[test]
fn a_download_that_cannot_go_on_leaves_no_disk_that_boots() {
    type Later = fn(Option<usize>) -> Reply;
    let cases: [(Later, &str); 7] = [
        (|start| Reply::file(&image(), start).with("ETag: \"new\""), "changed while"),
        (|start| Reply::file(&image(), start).with("Last-Modified: Tuesday"), "changed while"),
        (|start| Reply::file(&image()[1..], start), "changed while"),
        (|_| Reply::file(&image(), Some(2 * MIB + 1)), "a range that was not asked for"),
        (|_| Reply::status("206 Part").with("Content-Range: bytes x"), "not asked for"),
        (|_| Reply::status("404 Not Found"), "404 Not Found"),
        (|_| Reply::file(&image(), None).cut(MIB), "gave up at byte 2097152"),
    ];
    for (later, text) in cases {
        let server = Server::start(move |request| match request.number {
            0 => Reply::file(&image(), None)
                .with("ETag: \"a\"\r\nLast-Modified: Monday")
                .cut(2 * MIB),
            _ => later(request.start),
        });
        let disk = MemoryDisk::used(3 * MIB);
        assert_fails(server.write(&disk, SHORT_TIMEOUT), &disk, text);
    }
}

#[test]
fn a_wrong_url_fails_soon() {
    let missing = Server::start(|_| Reply::status("404 Not Found"));
    let broken = Server::start(|_| Reply::status("500 Broken"));
    for (url, text) in [
        (missing.url.as_str(), "404 Not Found; check the URL"),
        (broken.url.as_str(), "500 Internal Server Error"),
        ("ftp://127.0.0.1/image", "give an http or https URL"),
        ("http://127.0.0.1/an image", "%20"),
    ] {
        let error = Source::open(url.as_ref()).err().unwrap().to_string();
        assert!(error.contains(text), "{error}");
    }
    assert_eq!((missing.seen(|_| ()).len(), broken.seen(|_| ()).len()), (1, 4));
}
