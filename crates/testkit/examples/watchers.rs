//! Parks a GCE watcher for each benchmark instance, and times how soon changes reach them.

use std::{
    error::Error,
    fs,
    net::Ipv4Addr,
    time::{Duration, Instant},
};

use clap::Parser;
use firstlight_testkit::wire::{connect_from, read_reply};
use tokio::io::AsyncWriteExt;

const PORT: u16 = 8000;
const CHANGES: usize = 200;
const WATCH: &str = "GET /computeMetadata/v1/instance/?recursive=true&wait_for_change=true HTTP/1.1\r\n\
    host: bench\r\nmetadata-flavor: Google\r\n";

#[derive(Parser)]
struct Watchers {
    count: u32,
    server_pid: u32,
    admin_token: String,
    /// One more header line for each watcher to send
    #[arg(long, default_value = "accept: */*")]
    header: String,
}

fn resident_mb(pid: u32) -> Result<u64, Box<dyn Error>> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).ok_or("no VmRSS")?;
    Ok(line.trim_end_matches("kB").trim().parse::<u64>()? / 1024)
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let Watchers { count, server_pid, admin_token, header } = Watchers::parse();
    let request = format!("{WATCH}{header}\r\n\r\n");
    let (before, mut parked, mut buffer) = (resident_mb(server_pid)?, Vec::new(), Vec::new());
    for number in 0..count {
        let mut stream = connect_from(Ipv4Addr::from_bits(0x7f01_0000 + number), PORT).await?;
        stream.write_all(request.as_bytes()).await?;
        parked.push(stream);
    }
    let url = format!("http://127.0.0.1:{PORT}");
    let admin = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(60)).build()?;
    let (all_parked, deadline) =
        (format!("firstlight_watchers {count}\n"), Instant::now() + Duration::from_secs(60));
    while !admin.get(format!("{url}/metrics")).send().await?.text().await?.contains(&all_parked) {
        assert!(Instant::now() < deadline, "the watchers did not all arrive");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    println!("{count} idle watchers: {} MB more", resident_mb(server_pid)?.saturating_sub(before));

    let mut times = Vec::new();
    for (number, stream) in parked.iter_mut().enumerate().take(CHANGES) {
        let patch =
            admin.patch(format!("{url}/admin/v1/instances/m{number}")).bearer_auth(&admin_token);
        let hostname = format!("changed-{}", std::process::id());
        let sent = Instant::now();
        patch
            .body(format!(r#"{{"metadata": {{"hostname": "{hostname}"}}}}"#))
            .send()
            .await?
            .error_for_status()?;
        read_reply(stream, &mut buffer).await?;
        times.push(sent.elapsed());
        assert!(String::from_utf8_lossy(&buffer).contains(&hostname));
    }
    times.sort_unstable();
    let [median, slowest] = [times.len() / 2, times.len() - 1].map(|position| times[position]);
    println!(
        "From sending a change to its watcher's reply: median {median:.1?}, slowest {slowest:.1?}"
    );
    Ok(())
}
