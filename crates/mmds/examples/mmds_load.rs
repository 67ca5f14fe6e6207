//! The client of `bench/mmds.sh`. It times one thing after another, and prints microseconds.
//!
//! `mmds_load session ADDRESS` gives the mean time for a token and a GET, each on a new connection.
//! `mmds_load watch ADDRESS API_SOCK` gives the median, 99th percentile and longest time from
//! sending a PATCH to a watcher's having the new value.

use std::{
    env,
    io::{self, BufRead, BufReader, Read, Write},
    net::TcpStream,
    os::unix::net::UnixStream,
    thread,
    time::{Duration, Instant},
};

const SESSIONS: u32 = 5000;
const CHANGES: usize = 500;

fn main() -> io::Result<()> {
    let args: Vec<String> = env::args().skip(1).collect();
    match &args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["session", address] => sessions(address),
        ["watch", address, socket] => watches(address, socket),
        _ => Err(io::Error::other("usage: mmds_load session ADDRESS | watch ADDRESS API_SOCK")),
    }
}

fn sessions(address: &str) -> io::Result<()> {
    let started = Instant::now();
    for _ in 0..SESSIONS {
        let token = token(address)?;
        read_reply(&get(address, "/latest/meta-data/ami-id", &token)?)?;
    }
    println!("{}", (started.elapsed() / SESSIONS).as_micros());
    Ok(())
}

fn watches(address: &str, socket: &str) -> io::Result<()> {
    let (token, mut api) = (token(address)?, UnixStream::connect(socket)?);
    let mut times = Vec::new();
    let (mut head, _) = read_reply(&get(address, "/key", &token)?)?;
    for change in 0..CHANGES {
        let etag = header(&head, "ETag: ").unwrap_or_default();
        let watcher = get(address, &format!("/key?wait_for_change=true&last_etag={etag}"), &token)?;
        // Long enough for the service to have gone to sleep.
        thread::sleep(Duration::from_millis(5));
        let patch = format!(r#"{{"key":"{change}"}}"#);
        let call = format!("PATCH /mmds HTTP/1.1\r\nContent-Length: {}\r\n\r\n", patch.len());
        let started = Instant::now();
        api.write_all((call + &patch).as_bytes())?;
        let heard;
        (head, heard) = read_reply(&watcher)?;
        times.push(started.elapsed().as_micros());
        assert_eq!(heard, change.to_string());
        read_reply(&api)?;
    }
    times.sort_unstable();
    println!("{} {} {}", times[CHANGES / 2], times[CHANGES * 99 / 100], times[CHANGES - 1]);
    Ok(())
}

fn token(address: &str) -> io::Result<String> {
    let ttl = "X-metadata-token-ttl-seconds: 600";
    Ok(read_reply(&send(address, "PUT /latest/api/token", ttl)?)?.1)
}

fn get(address: &str, path: &str, token: &str) -> io::Result<TcpStream> {
    send(address, &format!("GET {path}"), &format!("X-metadata-token: {token}"))
}

fn send(address: &str, request: &str, header: &str) -> io::Result<TcpStream> {
    let mut stream = TcpStream::connect((address, 80))?;
    let head = format!("{request} HTTP/1.1\r\nHost: {address}\r\n{header}\r\n\r\n");
    stream.write_all(head.as_bytes())?;
    Ok(stream)
}

/// The head and the body. Fails unless the reply is a success.
fn read_reply(stream: impl Read) -> io::Result<(String, String)> {
    let mut reader = BufReader::new(stream);
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && reader.read_line(&mut head)? > 0 {}
    if !head.starts_with("HTTP/1.1 20") {
        return Err(io::Error::other(head));
    }
    let length = header(&head, "Content-Length: ").and_then(|length| length.parse().ok());
    Ok((head, io::read_to_string(reader.take(length.unwrap_or(0)))?))
}

fn header<'a>(head: &'a str, prefix: &str) -> Option<&'a str> {
    head.lines().find_map(|line| line.strip_prefix(prefix))
}
