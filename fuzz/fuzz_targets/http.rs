//! Both loops find the same requests in any bytes, however those are cut into pieces.

#![no_main]

#[path = "support/client.rs"]
mod client;

use std::sync::Mutex;

use bytes::Bytes;
use client::{Client, RUNTIME, with_keywords};
use firstlight_http::{Connection, Handler, Hangup, Options, RequestBody};
use http::{Method, Request, Response, Uri};
use http_body_util::{BodyExt, Full};

struct Recorder {
    allows_bodyless: bool,
    requests: Mutex<Vec<String>>,
}

impl Handler for Recorder {
    type Body = Full<Bytes>;

    async fn handle(
        &self,
        request: Request<RequestBody>,
        hangup: &dyn Hangup,
    ) -> Response<Full<Bytes>> {
        let (parts, body) = request.into_parts();
        let body = body.collect().await.ok().map(|body| body.to_bytes());
        if parts.uri.query().is_some() {
            hangup.wait().await;
        }
        // hyper keeps one of several equal lengths.
        let mut headers = parts.headers;
        headers.remove("content-length");
        let request = format!("{} {} {headers:?} {body:?}", parts.method, parts.uri);
        self.requests.lock().unwrap().push(request);
        Response::new(Full::from("reply"))
    }

    fn replies_from_memory(&self, _: &Method, _: &Uri) -> bool {
        self.allows_bodyless
    }
}

fn requests_in(bytes: &[u8], piece_size: usize, allows_bodyless: bool) -> Vec<String> {
    let recorder = Recorder { allows_bodyless, requests: Mutex::default() };
    let mut client = Client::new(bytes, piece_size);
    _ = RUNTIME.block_on(firstlight_http::serve(
        &Connection::new(&mut client),
        Options::default(),
        &recorder,
    ));
    let requests = recorder.requests.into_inner().unwrap();
    let replies = client.received.windows(5).filter(|word| word == b" 200 ").count();
    assert_eq!(replies, requests.len());
    requests
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((piece_size, bytes)) = bytes.split_first() else { return };
    let bytes = with_keywords(bytes);
    // The loops differ in how they count blank lines towards the limit on a head.
    if bytes.len() < 32 << 10 {
        let under_hyper = requests_in(&bytes, usize::MAX, false);
        assert_eq!(requests_in(&bytes, usize::from(*piece_size) + 1, true), under_hyper);
    }
});
