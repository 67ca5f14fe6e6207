//! HTTP load on a loopback port from many source addresses, for the benchmarks.

use std::{
    cell::{Cell, RefCell},
    io,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use clap::Parser;
use firstlight_testkit::wire::{connect_from, read_reply};
use tokio::io::AsyncWriteExt;

/// Prints requests per second, then the 99th percentile in microseconds. Fails on any status but 200.
#[derive(Parser)]
struct Load {
    port: u16,
    path: String,
    #[arg(long, default_value_t = 3)]
    seconds: u64,
    #[arg(long, default_value_t = 64)]
    connections: u32,
    /// How many addresses to call from, each in turn, starting at 127.1.0.0
    #[arg(long, default_value_t = 1000)]
    addresses: u32,
    /// Make a connection for each request
    #[arg(long)]
    close: bool,
    /// Call as a proxy would, naming the next address in X-Forwarded-For on each request
    #[arg(long)]
    forwarded: bool,
}

impl Load {
    async fn call_until(
        &self,
        end: Instant,
        turn: &Cell<u32>,
        times: &RefCell<Vec<Duration>>,
    ) -> io::Result<()> {
        let next_address =
            || Ipv4Addr::from_bits(0x7f01_0000 + turn.replace((turn.get() + 1) % self.addresses));
        let close = if self.close { "connection: close\r\n" } else { "" };
        let head = format!("GET {} HTTP/1.1\r\nhost: bench\r\n{close}", self.path);
        let (mut kept, mut buffer) = (None, Vec::with_capacity(16 << 10));
        while Instant::now() < end {
            let started = Instant::now();
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => connect_from(next_address(), self.port).await?,
            };
            let forwarded = if self.forwarded {
                format!("x-forwarded-for: {}\r\n", next_address())
            } else {
                String::new()
            };
            stream.write_all([&head, &forwarded, "\r\n"].concat().as_bytes()).await?;
            read_reply(&mut stream, &mut buffer).await?;
            times.borrow_mut().push(started.elapsed());
            kept = (!self.close).then_some(stream);
        }
        Ok(())
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let (load, turn, times) = (Load::parse(), Cell::new(0), RefCell::new(Vec::new()));
    let started = Instant::now();
    let end = started + Duration::from_secs(load.seconds);
    futures_util::future::try_join_all(
        (0..load.connections).map(|_| load.call_until(end, &turn, &times)),
    )
    .await?;
    let (elapsed, mut times) = (started.elapsed(), times.into_inner());
    times.sort_unstable();
    let p99 = times.get(times.len() * 99 / 100).copied().unwrap_or_default();
    println!("{:.0} {}", times.len() as f64 / elapsed.as_secs_f64(), p99.as_micros());
    Ok(())
}
