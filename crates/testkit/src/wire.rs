//! Just enough HTTP for a load generator, which must cost less than the server that it measures.

use std::{io, net::Ipv4Addr};

use tokio::{
    io::AsyncReadExt,
    net::{TcpSocket, TcpStream},
};

pub async fn connect_from(source: Ipv4Addr, loopback_port: u16) -> io::Result<TcpStream> {
    let socket = TcpSocket::new_v4()?;
    socket.bind((source, 0).into())?;
    socket.connect((Ipv4Addr::LOCALHOST, loopback_port).into()).await
}

/// Reads one whole reply into `buffer`. Any status but 200 is an error.
pub async fn read_reply(stream: &mut TcpStream, buffer: &mut Vec<u8>) -> io::Result<()> {
    buffer.clear();
    while reply_size(buffer).is_none_or(|size| buffer.len() < size) {
        if stream.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
    if buffer.starts_with(b"HTTP/1.1 200") {
        Ok(())
    } else {
        Err(io::Error::other(String::from_utf8_lossy(buffer)))
    }
}

fn reply_size(start: &[u8]) -> Option<usize> {
    const LENGTH: &[u8] = b"content-length:";
    let (mut head, mut body) = (0, 0);
    for line in start.split_inclusive(|byte| *byte == b'\n') {
        head += line.len();
        match line.split_at_checked(LENGTH.len()) {
            Some((name, value)) if name.eq_ignore_ascii_case(LENGTH) => {
                body = str::from_utf8(value).ok()?.trim().parse().ok()?
            }
            _ if line == b"\r\n" => return Some(head + body),
            _ => {}
        }
    }
    None
}
