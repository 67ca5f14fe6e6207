//! A client that sends exactly the bytes it is given, and reads replies as RFC 9112 frames them.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    net::{Shutdown, TcpStream},
    os::unix::net::UnixStream,
    time::Duration,
};

use tokio_rustls::rustls::{ClientConnection, StreamOwned};

/// Only a failing test waits this long.
pub const TIMEOUT: Option<Duration> = Some(Duration::from_secs(60));

pub trait Socket: Read + Write {
    fn half_close(&mut self);
}

impl Socket for TcpStream {
    fn half_close(&mut self) {
        self.shutdown(Shutdown::Write).unwrap();
    }
}

impl Socket for UnixStream {
    fn half_close(&mut self) {
        self.shutdown(Shutdown::Write).unwrap();
    }
}

impl Socket for StreamOwned<ClientConnection, TcpStream> {
    fn half_close(&mut self) {
        self.conn.send_close_notify();
        self.flush().unwrap();
        self.sock.half_close();
    }
}

pub struct Wire(BufReader<Box<dyn Socket>>);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: String,
}

impl Reply {
    pub fn says_close(&self) -> bool {
        self.head.contains("\r\nconnection: close\r\n")
    }

    pub fn content_length(&self) -> usize {
        let line = self.head.lines().find_map(|line| line.strip_prefix("content-length: "));
        line.map_or(0, |length| length.parse().unwrap())
    }
}

impl Wire {
    pub fn new(socket: impl Socket + 'static) -> Self {
        Self(BufReader::new(Box::new(socket)))
    }

    #[track_caller]
    pub fn send(&mut self, text: &str) -> &mut Self {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
        self.0.get_mut().flush().unwrap();
        self
    }

    pub fn half_close(&mut self) -> &mut Self {
        self.0.get_mut().half_close();
        self
    }

    /// The reply to a HEAD.
    #[track_caller]
    pub fn head(&mut self) -> Reply {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert_ne!(self.0.read_line(&mut head).unwrap(), 0, "no whole reply: {head:?}");
        }
        assert!(head.starts_with("HTTP/1."), "{head:?}");
        let status = head[9..12].parse().unwrap();
        Reply { status, head: head.to_lowercase(), body: String::new() }
    }

    #[track_caller]
    pub fn reply(&mut self) -> Reply {
        let reply = self.head();
        let mut body = vec![0; reply.content_length()];
        self.0.read_exact(&mut body).unwrap();
        Reply { body: String::from_utf8(body).unwrap(), ..reply }
    }

    /// All that comes until the server closes. A reset fails the test.
    #[track_caller]
    pub fn rest(&mut self) -> String {
        let mut rest = String::new();
        match self.0.read_to_string(&mut rest) {
            // TLS that ends without its closing alert.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {}
            other => _ = other.unwrap(),
        }
        rest
    }
}
