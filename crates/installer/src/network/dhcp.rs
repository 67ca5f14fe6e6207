//! Gets a lease on one interface, and keeps it.

use std::{
    io::{self, ErrorKind},
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    thread,
    time::{Duration, Instant},
};

use smoltcp::wire::{DHCP_CLIENT_PORT, DHCP_SERVER_PORT};
use socket2::{Domain, Socket, Type};
use uuid::Uuid;

use super::packet::{Lease, Query, Reply, Transaction};
use crate::{hardware::Nic, log::Log};

/// How long to wait for a reply, after each sending of one query.
const WAITS: [Duration; 3] =
    [Duration::from_secs(1), Duration::from_secs(2), Duration::from_secs(4)];
const MIN_RENEWAL_PAUSE: Duration = Duration::from_secs(10);
const MAX_MESSAGE_SIZE: usize = 1500;

pub struct Client {
    socket: UdpSocket,
    transaction: Transaction,
    started: Instant,
}

impl Client {
    pub fn open(nic: &Nic) -> io::Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.set_broadcast(true)?;
        socket.bind_device(Some(nic.name.as_bytes()))?;
        socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, DHCP_CLIENT_PORT)).into())?;
        let transaction = Transaction { mac: nic.mac, id: random_id() };
        Ok(Self { socket: socket.into(), transaction, started: Instant::now() })
    }

    /// One try, of some seconds.
    pub fn acquire(&self) -> io::Result<Option<Lease>> {
        let Some(Reply::Granted(offer)) = self.ask(Query::Discover)? else { return Ok(None) };
        let Some(Reply::Granted(lease)) = self.ask(Query::Select(&offer))? else { return Ok(None) };
        Ok(Some(lease))
    }

    /// A slow install may outlast a short lease. The address is kept whatever the server says, as
    /// the install could only fail without it.
    pub fn keep(mut self, lease: &Lease, log: &Log) {
        let mut pause = lease.duration / 2;
        loop {
            thread::sleep(pause.max(MIN_RENEWAL_PAUSE));
            self.transaction.id = random_id();
            self.started = Instant::now();
            match self.ask(Query::Rebind(lease)) {
                Ok(Some(Reply::Granted(renewed))) => pause = renewed.duration / 2,
                Ok(Some(Reply::Refused)) => {
                    return log.warn(format!("the DHCP server has taken back {}", lease.address));
                }
                Ok(None) | Err(_) => pause /= 2,
            }
        }
    }

    fn ask(&self, query: Query) -> io::Result<Option<Reply>> {
        for wait in WAITS {
            let message = self.transaction.encode(query, self.started.elapsed());
            self.socket.send_to(&message, (Ipv4Addr::BROADCAST, DHCP_SERVER_PORT))?;
            if let Some(reply) = self.receive(query, Instant::now() + wait)? {
                return Ok(Some(reply));
            }
        }
        Ok(None)
    }

    fn receive(&self, query: Query, deadline: Instant) -> io::Result<Option<Reply>> {
        let mut buffer = [0; MAX_MESSAGE_SIZE];
        loop {
            let rest = deadline.saturating_duration_since(Instant::now());
            if rest.is_zero() {
                return Ok(None);
            }
            self.socket.set_read_timeout(Some(rest))?;
            let length = match self.socket.recv(&mut buffer) {
                Ok(length) => length,
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
                {
                    continue;
                }
                Err(error) => return Err(error),
            };
            if let Some(reply) = self.transaction.decode(query, &buffer[..length]) {
                return Ok(Some(reply));
            }
        }
    }
}

fn random_id() -> u32 {
    Uuid::new_v4().as_fields().0
}
