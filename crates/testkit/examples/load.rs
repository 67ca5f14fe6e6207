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

/// A shared machine's speed drifts from one second to the next, and short turns spread that evenly.
const TURNS_PER_SECOND: u32 = 4;

/// Prints requests per second, then the 99th percentile in microseconds. Fails on any status but 200.
#[derive(Parser)]
struct Load {
    port: u16,
    path: String,
    /// Take turns with the server on this port, and print its figures after the first's
    #[arg(long, value_name = "PORT")]
    peer: Option<u16>,
    /// For each server
    #[arg(long, default_value_t = 3)]
    seconds: u32,
    #[arg(long, default_value_t = 64)]
    connections: u32,
    /// How many addresses to call from, each in turn, starting at 127.1.0.0
    #[arg(long, default_value_t = 1000)]
    addresses: u32,
    /// Which of those addresses to call from first
    #[arg(long, default_value_t = 0)]
    first: u32,
    /// Make a connection for each request
    #[arg(long)]
    close: bool,
    /// Call as a proxy would, naming the next address in X-Forwarded-For on each request
    #[arg(long)]
    forwarded: bool,
}

/// What the connections to one server share.
#[derive(Default)]
struct Run {
    port: u16,
    elapsed: Duration,
    caller: Cell<u32>,
    times: RefCell<Vec<Duration>>,
}

impl Run {
    fn figures(self) -> String {
        let mut times = self.times.into_inner();
        times.sort_unstable();
        let p99 = times.get(times.len() * 99 / 100).copied().unwrap_or_default();
        format!("{:.0} {}", times.len() as f64 / self.elapsed.as_secs_f64(), p99.as_micros())
    }
}

impl Load {
    fn next_address(&self, Run { caller, .. }: &Run) -> Ipv4Addr {
        Ipv4Addr::from_bits(0x7f01_0000 + caller.replace((caller.get() + 1) % self.addresses))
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
                None => connect_from(self.next_address(run), run.port).await?,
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
    let (load, mut servers) = (Load::parse(), Vec::new());
    for port in [load.port].into_iter().chain(load.peer) {
        let run = Run { port, caller: load.first.into(), ..Run::default() };
        // As in wrk, opening the connections that are kept is no part of the latency.
        let opening = (0..load.connections).map(|_| load.call_until(Instant::now(), &run, None));
        let streams = try_join_all(opening).await?;
        run.times.take();
        servers.push((run, streams));
    }
    let turns = if load.peer.is_some() { load.seconds * TURNS_PER_SECOND } else { 1 };
    for _ in 0..turns {
        for (run, streams) in &mut servers {
            let started = Instant::now();
            let end = started + Duration::from_secs(load.seconds.into()) / turns;
            let calls = streams.drain(..).map(|kept| load.call_until(end, run, kept));
            *streams = try_join_all(calls).await?;
            run.elapsed += started.elapsed();
        }
    }
    let figures: Vec<_> = servers.into_iter().map(|(run, _)| run.figures()).collect();
    println!("{}", figures.join(" "));
    Ok(())
}
