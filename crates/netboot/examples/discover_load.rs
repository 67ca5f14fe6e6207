//! The load for the DHCP benchmark: many machines send a DISCOVER at once.
//!
//! Usage: `discover_load COUNT`. Run it only in a network namespace of your own. It prints how
//! many machines got an offer, and the milliseconds from the first request to the last offer.

use std::{
    collections::HashSet,
    env, io,
    net::UdpSocket,
    time::{Duration, Instant},
};

use nix::sys::socket::{setsockopt, sockopt};

/// Where the last four octets of the client's MAC are.
const MACHINE: std::ops::Range<usize> = 30..34;

fn main() -> io::Result<()> {
    let count = env::args().nth(1).and_then(|count| count.parse::<u32>().ok());
    let count = count.ok_or_else(|| io::Error::other("usage: discover_load COUNT"))?;
    let socket = UdpSocket::bind("0.0.0.0:68")?;
    socket.set_broadcast(true)?;
    socket.set_read_timeout(Some(Duration::from_secs(2)))?;
    setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20))?;

    let mut packet = vec![0; 236];
    packet[..3].copy_from_slice(&[1, 1, 6]);
    // The magic cookie, DISCOVER, x64 UEFI, and the end.
    packet.extend([99, 130, 83, 99, 53, 1, 1, 93, 2, 0, 7, 255]);
    let started = Instant::now();
    for machine in 0..count {
        packet[MACHINE].copy_from_slice(&machine.to_be_bytes());
        socket.send_to(&packet, "255.255.255.255:67")?;
    }
    let (mut offered, mut took) = (HashSet::new(), Duration::ZERO);
    while offered.len() < count as usize && socket.recv(&mut packet).is_ok() {
        offered.insert(packet[MACHINE].to_vec());
        took = started.elapsed();
    }
    println!("{} {}", offered.len(), took.as_millis());
    Ok(())
}
