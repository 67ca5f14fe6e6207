//! Hollow's writes from many clients to a loopback port, each of a new instance.

use std::{
    cell::Cell,
    hash::{BuildHasher, RandomState},
    io,
    net::{Ipv4Addr, Ipv6Addr},
    time::{Duration, Instant},
};

use clap::Parser;
use firstlight_testkit::wire::{connect_from, read_reply};
use tokio::io::AsyncWriteExt;

/// Prints acknowledged writes per second. Fails on any status but 200.
#[derive(Parser)]
struct Writes {
    port: u16,
    token: String,
    /// The metadata, as JSON
    document: String,
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    #[arg(long, default_value_t = 64)]
    connections: u32,
}

impl Writes {
    async fn write_until(&self, end: Instant, count: &Cell<u32>) -> io::Result<()> {
        let Self { token, document, .. } = self;
        let mut stream = connect_from(Ipv4Addr::LOCALHOST, self.port).await?;
        let mut buffer = Vec::new();
        while Instant::now() < end {
            let random = RandomState::new().hash_one(());
            let id = format!("{:08x}-0000-4000-8000-{:012x}", random >> 32, random & 0xffff_ffff);
            let address = Ipv6Addr::from_bits((0x2001_0db8 << 96) | u128::from(random));
            let body =
                format!(r#"{{"id":"{id}","ipAddresses":["{address}"],"metadata":{document}}}"#);
            let request = format!(
                "POST /device-metadata HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {token}\r\n\
                 content-length: {}\r\n\r\n{body}",
                body.len()
            );
            stream.write_all(request.as_bytes()).await?;
            read_reply(&mut stream, &mut buffer).await?;
            count.update(|count| count + 1);
        }
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let (writes, count, started) = (Writes::parse(), Cell::new(0), Instant::now());
    let end = started + Duration::from_secs(writes.seconds);
    let clients = (0..writes.connections).map(|_| writes.write_until(end, &count));
    futures_util::future::try_join_all(clients).await?;
    println!("{:.0}", f64::from(count.get()) / started.elapsed().as_secs_f64());
    Ok(())
}
