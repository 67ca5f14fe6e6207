//! The network stack of one interface. It does no I/O, and takes the time since its start as an
//! argument. With no connection open it holds no buffer and needs no timer.

mod connection;
mod device;
mod frame;
mod stream;
#[cfg(test)]
mod tests;

use std::{collections::VecDeque, net::Ipv4Addr, sync::Arc, time::Duration};

use futures_util::task::AtomicWaker;
use smoltcp::{
    iface::{Config, Interface, SocketSet},
    wire::{EthernetAddress, HardwareAddress, IpCidr, TcpSeqNumber},
};

use self::{
    connection::{Connection, RECEIVE_BUFFER, tcp_time},
    device::{Device, Sink},
    frame::{Ignored, Inbound, OUR_MAC, Peer},
};
pub use self::{device::MAX_MTU, stream::Stream};
use crate::Listener;

/// On one interface. This bounds the memory that a guest can make us hold.
const MAX_CONNECTIONS: usize = 64;

/// A guest with segmentation offload sends a whole receive window as one frame.
pub const MAX_FRAME: usize = 2 * RECEIVE_BUFFER;

/// Tasks that run before other interfaces have their turn.
const POLLS_PER_TURN: usize = 4;

pub struct Stack {
    address: Ipv4Addr,
    listener: Listener,
    mtu: usize,
    interface: Interface,
    /// In the order in which their tasks next get a turn.
    connections: VecDeque<Connection>,
    /// Woken when a task wants polling, or a stream has something to send.
    pub driver: Arc<AtomicWaker>,
}

impl Stack {
    /// `seed` makes the initial sequence numbers.
    pub fn new(address: Ipv4Addr, listener: Listener, mtu: usize, seed: u64) -> Self {
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = seed;
        let mtu = mtu.min(MAX_MTU);
        let mut device =
            Device { inbound: None, mac: OUR_MAC, mtu, hop_limit: 1, send: &mut |_| {} };
        let mut interface = Interface::new(config, &mut device, tcp_time(Duration::ZERO));
        interface.update_ip_addrs(|addresses| addresses.extend([IpCidr::new(address.into(), 32)]));
        Self {
            address,
            listener,
            mtu,
            interface,
            connections: VecDeque::new(),
            driver: Arc::default(),
        }
    }

    pub fn receive(&mut self, frame: &[u8], now: Duration, send: Sink<'_>) {
        let counters = &self.listener.counters;
        counters.rx_accepted.add(1);
        match frame::parse(frame, self.address, &self.listener.macs) {
            Ok(Inbound::WhoHas { mac, address }) => {
                send(&frame::arp_reply(self.address, mac, address));
            }
            Ok(Inbound::Segment { peer, opens, packet }) => {
                counters.rx_count.add(1);
                if let Some(syn) = opens {
                    self.open(peer, syn, now, send);
                }
                self.deliver(peer, packet, now, send);
            }
            Err(Ignored::BadEthernet) => counters.rx_bad_eth.add(1),
            Err(Ignored::Malformed) => counters.rx_accepted_err.add(1),
            Err(Ignored::Unusual) => counters.rx_accepted_unusual.add(1),
            Err(Ignored::Unlisted(mac)) => {
                counters.rx_accepted_unusual.add(1);
                self.listener.service.unlisted_mac(mac.0);
            }
        }
    }

    /// Polls a few of the tasks that want it, round robin.
    pub fn poll_tasks(&mut self, now: Duration) {
        let mut polls = 0;
        for _ in 0..self.connections.len() {
            if polls == POLLS_PER_TURN {
                break;
            }
            if self.connections[0].wants_polling() {
                self.connections[0].poll_task(now);
                polls += 1;
            }
            self.connections.rotate_left(1);
        }
    }

    pub fn wants_polling(&self) -> bool {
        self.connections.iter().any(Connection::wants_polling)
    }

    /// Sends what is due, and returns how long it is until more will be.
    pub fn send(&mut self, now: Duration, send: Sink<'_>) -> Option<Duration> {
        let (mtu, hop_limit) = (self.mtu, self.listener.hop_limit.get());
        let mut soonest = None;
        self.connections.retain_mut(|connection| {
            let mac = connection.peer.mac;
            let mut device = Device { inbound: None, mac, mtu, hop_limit, send };
            let delay = connection.send(&mut self.interface, &mut device, now);
            // The task gets to read what came with the end.
            if connection.has_ended() && !connection.wants_polling() {
                self.listener.counters.connections_destroyed.add(1);
                return false;
            }
            soonest = soonest.into_iter().chain(delay).min();
            true
        });
        soonest
    }

    /// Tells the guest at once, so that a long poll does not wait on a service that has gone.
    pub fn reset_all(&mut self, now: Duration, send: Sink<'_>) {
        while !self.connections.is_empty() {
            self.reset(0, now, send);
        }
    }

    /// smoltcp has no backlog, so each SYN gets a socket of its own, if there is room.
    fn open(&mut self, peer: Peer, syn: TcpSeqNumber, now: Duration, send: Sink<'_>) {
        if let Some(index) = self.position(peer) {
            if self.connections[index].opened_with == syn {
                return;
            }
            self.remove(index);
        }
        if self.connections.len() == MAX_CONNECTIONS {
            let spare = self.connections.iter().enumerate();
            let oldest = spare.filter_map(|(index, c)| Some((c.spare_since(now)?, index))).min();
            match oldest {
                Some((_, index)) => self.reset(index, now, send),
                None => return self.listener.counters.rx_accepted_err.add(1),
            }
        }
        self.connections.push_back(Connection::new(peer, syn, &self.driver, now));
        self.listener.counters.connections_created.add(1);
    }

    fn deliver(&mut self, peer: Peer, packet: &[u8], now: Duration, send: Sink<'_>) {
        let mut device = self.device(peer.mac, Some(packet), send);
        if let Some(index) = self.position(peer) {
            let service = &self.listener.service;
            self.connections[index].receive(&mut self.interface, &mut device, service, now);
        } else {
            // With no socket to take the segment, smoltcp answers with a reset.
            let mut none = SocketSet::new(Vec::new());
            self.interface.poll_ingress_single(tcp_time(now), &mut device, &mut none);
        }
    }

    fn position(&self, peer: Peer) -> Option<usize> {
        self.connections.iter().position(|connection| connection.peer == peer)
    }

    fn reset(&mut self, index: usize, now: Duration, send: Sink<'_>) {
        let mut device = self.device(self.connections[index].peer.mac, None, send);
        self.connections[index].reset(&mut self.interface, &mut device, now);
        self.remove(index);
    }

    fn remove(&mut self, index: usize) {
        self.connections.remove(index);
        self.listener.counters.connections_destroyed.add(1);
    }

    fn device<'a>(
        &self,
        mac: EthernetAddress,
        inbound: Option<&'a [u8]>,
        send: Sink<'a>,
    ) -> Device<'a> {
        Device { inbound, mac, mtu: self.mtu, hop_limit: self.listener.hop_limit.get(), send }
    }
}
