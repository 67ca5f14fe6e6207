//! Counts of frames and connections, under the names that Firecracker gives them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: usize) {
        self.0.fetch_add(amount as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    pub rx_accepted: Counter,
    pub rx_accepted_err: Counter,
    pub rx_accepted_unusual: Counter,
    pub rx_bad_eth: Counter,
    pub rx_count: Counter,
    pub tx_bytes: Counter,
    pub tx_count: Counter,
    pub tx_errors: Counter,
    pub tx_frames: Counter,
    pub connections_created: Counter,
    pub connections_destroyed: Counter,
}

impl Counters {
    /// Each counter's name, meaning and value.
    pub fn read(&self) -> [(&'static str, &'static str, u64); 11] {
        [
            ("rx_accepted", "Frames for the metadata address", &self.rx_accepted),
            (
                "rx_accepted_err",
                "Malformed packets, and refused connections",
                &self.rx_accepted_err,
            ),
            (
                "rx_accepted_unusual",
                "Packets for another protocol or port, or from a MAC that is not listed",
                &self.rx_accepted_unusual,
            ),
            ("rx_bad_eth", "Frames that are neither ARP nor IPv4", &self.rx_bad_eth),
            ("rx_count", "TCP segments received", &self.rx_count),
            ("tx_bytes", "Bytes of the frames sent", &self.tx_bytes),
            ("tx_count", "Frames made for sending", &self.tx_count),
            ("tx_errors", "Frames that the interface refused", &self.tx_errors),
            ("tx_frames", "Frames sent", &self.tx_frames),
            ("connections_created", "Connections opened", &self.connections_created),
            ("connections_destroyed", "Connections ended", &self.connections_destroyed),
        ]
        .map(|(name, meaning, counter)| (name, meaning, counter.get()))
    }
}
