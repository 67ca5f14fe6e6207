//! The MMDS guest API reads the same requests from any bytes, however those are cut into pieces.

#![no_main]

#[path = "support/client.rs"]
mod client;
#[path = "../../crates/mmds/src/guest/reply.rs"]
#[allow(dead_code)]
mod reply;
#[path = "../../crates/mmds/src/guest/request.rs"]
#[allow(dead_code)]
mod request;

use std::io;

use client::{Client, RUNTIME, with_keywords};
use firstlight_http::{
    Connection, Hangup,
    bodyless::{self, HeadTimeout, Reply, Service, Then},
};
use request::{Request, split_watch};

struct Echo;

impl Service for Echo {
    type Request = Request;

    fn accept(&self, head: &httparse::Request<'_, '_>) -> Option<Request> {
        Some(Request::from_head(head))
    }

    async fn answer(&self, request: Request, hangup: &dyn Hangup) -> io::Result<Reply> {
        if let Ok((path, Some(_))) = request.path().and_then(split_watch) {
            assert!(path.starts_with('/'));
            hangup.wait().await;
        }
        let then = if request.keep_alive { Then::KeepAlive } else { Then::Close };
        Ok(Reply::new(format!("{request:?}").into(), Default::default(), then))
    }
}

fn echoes(bytes: &[u8], piece_size: usize) -> Vec<u8> {
    let mut client = Client::new(bytes, piece_size);
    let connection = Connection::new(&mut client);
    RUNTIME.block_on(bodyless::serve(&connection, 1 << 10, HeadTimeout::None, &Echo)).unwrap();
    drop(connection);
    client.received
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((piece_size, bytes)) = bytes.split_first() else { return };
    let bytes = with_keywords(bytes);
    assert_eq!(echoes(&bytes, usize::from(*piece_size) + 1), echoes(&bytes, usize::MAX));
});
