//! For tests: a machine's `/sys` and `/dev` in a temporary directory, and a server on loopback.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::fs::symlink,
    path::PathBuf,
    thread,
};

use tempfile::TempDir;

use crate::hardware::Sysfs;

pub struct Tree(TempDir);

impl Tree {
    pub fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub fn path(&self, path: &str) -> PathBuf {
        self.0.path().join(path)
    }

    pub fn sysfs(&self) -> Sysfs {
        Sysfs::new(self.path("sys"))
    }

    pub fn put(&self, directory: &str, files: &[(&str, &str)]) {
        fs::create_dir_all(self.path(directory)).unwrap();
        for (name, content) in files {
            let path = self.path(directory).join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
    }

    pub fn link(&self, link: &str, target: &str) {
        symlink(self.path(target), self.path(link)).unwrap();
    }

    /// A block device's entry. `device` is below `/sys/devices`.
    pub fn block(&self, name: &str, device: &str, size: u64, files: &[(&str, &str)]) {
        let directory = format!("sys/block/{name}");
        let device = format!("sys/devices/{device}");
        self.put(&device, &[]);
        self.put(
            &directory,
            &[("size", &(size / 512).to_string()), ("queue/logical_block_size", "512")],
        );
        self.link(&format!("{directory}/device"), &device);
        self.put(&directory, files);
    }
}

pub enum Answer {
    Whole(u16, Vec<u8>),
    /// Closes the connection without a word.
    HangUp,
    /// A 200 whose body comes in two halves, with a call between them.
    Paused(Vec<u8>, Box<dyn FnOnce()>),
}

/// Answers by a request's path and body, and ignores ranges. Returns its URL.
pub fn serve(answer: impl Fn(&str, &[u8]) -> Answer + Clone + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let answer = answer.clone();
            thread::spawn(move || exchange(stream, answer));
        }
    });
    url
}

fn exchange(mut stream: TcpStream, answer: impl Fn(&str, &[u8]) -> Answer) {
    let mut reader = BufReader::new(&stream);
    let head: Vec<_> =
        reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).unwrap();
    let (status, body, pause): (_, _, Box<dyn FnOnce()>) =
        match answer(head[0].split(' ').nth(1).unwrap(), &body) {
            Answer::Whole(status, body) => (status, body, Box::new(|| ())),
            Answer::Paused(body, pause) => (200, body, pause),
            Answer::HangUp => return,
        };
    // The client may hang up at any time.
    let length = body.len();
    _ = write!(
        stream,
        "HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n"
    );
    _ = stream.write_all(&body[..length / 2]);
    pause();
    _ = stream.write_all(&body[length / 2..]);
}
