//! HTTP load on a loopback port from many source addresses, for the benchmarks.

use std::{
    cell::{Cell, RefCell},
    io,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use clap::Parser;
use firstlight_testkit::wire::{connect_from, read_reply};
use futures_util::future::try_join_all;
use tokio::{io::AsyncWriteExt, net::TcpStream};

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

/// What the connections share.
#[derive(Default)]
struct Run {
    turn: Cell<u32>,
    times: RefCell<Vec<Duration>>,
}

impl Load {
    fn next_address(&self, Run { turn, .. }: &Run) -> Ipv4Addr {
        Ipv4Addr::from_bits(0x7f01_0000 + turn.replace((turn.get() + 1) % self.addresses))
    }

    /// Makes at least one request, and returns the connection if it is kept alive.
    async fn call_until(
        &self,
        end: Instant,
        run: &Run,
        mut kept: Option<TcpStream>,
    ) -> io::Result<Option<TcpStream>> {
        let close = if self.close { "connection: close\r\n" } else { "" };
        let head = format!("GET {} HTTP/1.1\r\nhost: bench\r\n{close}", self.path);
        let mut buffer = Vec::with_capacity(8 << 10);
        loop {
            let started = Instant::now();
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => connect_from(self.next_address(run), self.port).await?,
            };
            let forwarded = if self.forwarded {
                format!("x-forwarded-for: {}\r\n", self.next_address(run))
            } else {
                String::new()
            };
            stream.write_all([&head, &forwarded, "\r\n"].concat().as_bytes()).await?;
            read_reply(&mut stream, &mut buffer).await?;
            let ended = Instant::now();
            run.times.borrow_mut().push(ended - started);
            kept = (!self.close).then_some(stream);
            if ended >= end {
                return Ok(kept);
            }
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> io::Result<()> {
    let (load, run) = (Load::parse(), Run::default());
    // As in wrk, opening the connections that are kept is no part of the latency.
    let opening = (0..load.connections).map(|_| load.call_until(Instant::now(), &run, None));
    let streams = try_join_all(opening).await?;
    run.times.take();
    let started = Instant::now();
    let end = started + Duration::from_secs(load.seconds);
    try_join_all(streams.into_iter().map(|kept| load.call_until(end, &run, kept))).await?;
    let (elapsed, mut times) = (started.elapsed(), run.times.into_inner());
    times.sort_unstable();
    let p99 = times.get(times.len() * 99 / 100).copied().unwrap_or_default();
    println!("{:.0} {}", times.len() as f64 / elapsed.as_secs_f64(), p99.as_micros());
    Ok(())
}
