//! A netboot HTTP server, and an upstream whose every byte a test controls.

use std::{
    io::{BufRead, BufReader, Write},
    net::{TcpListener, TcpStream},
    sync::Arc,
    thread,
    time::Duration,
};

use firstlight_model::ByteSize;
use firstlight_netboot::{
    BootFile, Booter, Cache, Cmdline, Event, Linux, Loaders, LocalFiles, Netboot, Observer, Plan,
    Query, Sealer, Source, Verdict, serve_http,
};
use parking_lot::Mutex;
use reqwest::{Client, Response};
use tempfile::TempDir;

pub const MAC: &str = "52:54:00:00:00:01";

pub struct Server {
    pub url: String,
    pub netboot: Arc<Netboot>,
    pub client: Client,
    pub cache: TempDir,
    events: Arc<Events>,
}

#[derive(Default)]
struct Events(Mutex<String>);

impl Observer for Events {
    fn observe(&self, Event { mac, stage, outcome, .. }: &Event<'_>) {
        let text = outcome.map_or_else(|why| format!("refused: {why}"), |step| step.to_string());
        *self.0.lock() += &format!("{mac} {stage}: {text}\n");
    }
}

/// Boots every machine into these files, the first as its kernel.
struct Files(Vec<BootFile>);

impl Booter for Files {
    fn admit(&self, _: Query) -> Verdict<'_, ()> {
        Box::pin(async { Ok(()) })
    }

    fn plan(&self, _: Query, _: &str) -> Verdict<'_, Arc<Plan>> {
        let (kernel, initrds) = (self.0[0].clone(), self.0[1..].to_vec());
        let linux = Linux { kernel, initrds, cmdline: Cmdline::default(), message: String::new() };
        Box::pin(async { Ok(Arc::new(Plan::Linux(linux))) })
    }
}

pub fn file(location: &str) -> BootFile {
    Source::parse(location).unwrap().into()
}

impl Server {
    pub const CACHE_SIZE: usize = 20 << 20;

    pub async fn start(booter: impl Booter, local_files: LocalFiles) -> Self {
        let (cache, events) = (TempDir::new().unwrap(), Arc::<Events>::default());
        let netboot = Arc::new(Netboot {
            booter: Arc::new(booter),
            observer: events.clone(),
            loaders: Loaders::default(),
            sealer: Sealer::new(&[1; 32], Duration::from_secs(3600)),
            local_files,
            cache: Cache::open(cache.path(), ByteSize(Self::CACHE_SIZE)).unwrap(),
        });
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        tokio::spawn(serve_http(netboot.clone(), listener, 1000));
        let client = Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        Self { url, netboot, client, cache, events }
    }

    /// A server for `files`, and the URL under which it serves each.
    pub async fn for_files(files: &[BootFile]) -> (Self, Vec<String>) {
        let paths = files.iter().filter_map(|file| match &file.source {
            Source::Path(path) => Some(path.as_path()),
            Source::Url(_) => None,
        });
        let local_files = LocalFiles::new(&[], &paths.collect::<Vec<_>>()).unwrap();
        let server = Self::start(Files(files.to_vec()), local_files).await;
        let urls = file_urls(&server.script(MAC).await.text().await.unwrap());
        (server, urls)
    }

    pub async fn script(&self, mac: &str) -> Response {
        self.get(&format!("{}/_/ipxe?arch=1&mac={mac}", self.url)).await
    }

    pub async fn get(&self, url: &str) -> Response {
        self.client.get(url).send().await.unwrap()
    }

    pub async fn text(&self, url: &str) -> String {
        self.get(url).await.error_for_status().unwrap().text().await.unwrap()
    }

    pub fn events(&self) -> String {
        self.events.0.lock().clone()
    }
}

pub fn file_urls(script: &str) -> Vec<String> {
    let words = script.split_whitespace().filter(|word| word.contains("/_/file?"));
    words.map(|word| word[word.find("http://").unwrap()..].to_owned()).collect()
}

pub struct Upstream {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl Upstream {
    /// `answer` gets the number of the request, its head in lower case, and its connection.
    pub fn start(answer: impl Fn(usize, &str, &mut TcpStream) + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let shared = Arc::new((answer, requests.clone()));
        thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let shared = shared.clone();
                thread::spawn(move || {
                    let (answer, requests) = &*shared;
                    let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
                    let head = head.join("\n").to_lowercase();
                    let number = {
                        let mut requests = requests.lock();
                        requests.push(head.clone());
                        requests.len() - 1
                    };
                    answer(number, &head, &mut stream);
                });
            }
        });
        Self { url, requests }
    }

    pub fn requests(&self) -> Vec<String> {
        self.requests.lock().clone()
    }
}

/// `head` is the status, and then any header lines.
pub fn send_head(stream: &mut TcpStream, head: &str) {
    write!(stream, "HTTP/1.1 {}\r\nconnection: close\r\n\r\n", head.replace('\n', "\r\n")).unwrap();
}

pub fn send(stream: &mut TcpStream, head: &str, body: impl AsRef<[u8]>) {
    send_head(stream, &format!("{head}\ncontent-length: {}", body.as_ref().len()));
    // The proxy hangs up on a file that it has no room for.
    _ = stream.write_all(body.as_ref());
}

/// Bytes in which every misplaced or missing piece shows.
pub fn image(length: usize) -> Vec<u8> {
    (0u32..).flat_map(u32::to_le_bytes).take(length).collect()
}
