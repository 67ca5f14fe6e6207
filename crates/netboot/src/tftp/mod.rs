//! The TFTP server. It serves loaders from memory, and never opens a file that a client names.

mod packet;
mod transfer;

use std::{
    io,
    net::{Ipv4Addr, SocketAddrV4, UdpSocket},
    sync::Arc,
    thread,
    time::Duration,
};

use nix::sys::socket::{getsockopt, sockopt};
use tokio::{sync::Semaphore, time::timeout};

use self::{
    packet::{Fault, ReadRequest},
    transfer::TransferError,
};
use crate::{
    Firmware, Netboot, Refusal, Step,
    quota::{Quota, QuotaPermit},
    udp::{Arrival, MAX_DATAGRAM, Socket},
};

pub const PORT: u16 = 69;

/// Requests that may wait, for the booter or for a place. Clients repeat any that are dropped.
const MAX_PENDING: usize = 4096;

/// Firmware gives up on an error, and a loader takes well under a second, so a request over the
/// limit waits a little before it is refused.
const QUEUE_TIME: Duration = Duration::from_secs(2);

/// One address may have a quarter of the transfers, running or waiting, and never fewer than this.
const MIN_TRANSFERS_PER_ADDRESS: usize = 16;

const THREAD_STACK: usize = 256 << 10;

struct Server {
    netboot: Arc<Netboot>,
    socket: Socket,
    transfers: Arc<Semaphore>,
}

/// What a request holds while it waits.
struct Waiting {
    /// Kept until its transfer ends.
    share: QuotaPermit<Ipv4Addr>,
    /// A client that hears nothing asks again, which must not start a second transfer.
    original: QuotaPermit<(SocketAddrV4, Vec<u8>)>,
}

pub async fn serve(netboot: Arc<Netboot>, socket: Socket, max_transfers: usize) {
    let transfers = Arc::new(Semaphore::new(max_transfers.min(Semaphore::MAX_PERMITS)));
    let server = Arc::new(Server { netboot, socket, transfers });
    let pending = Arc::new(Semaphore::new(MAX_PENDING));
    let shares = Quota::new((max_transfers / 4).max(MIN_TRANSFERS_PER_ADDRESS));
    let originals = Quota::new(1);
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let (datagram, arrival) = server.socket.receive(&mut buffer).await;
        // A request that was broadcast gets no answer (RFC 1123, section 4.2.3.5).
        let Some(request) = ReadRequest::parse(&datagram).filter(|_| arrival.is_unicast) else {
            continue;
        };
        let Some(share) = shares.try_acquire(*arrival.peer.ip()) else {
            tracing::debug!(from = %arrival.peer, "dropped a TFTP request over its address's share");
            continue;
        };
        let Some(original) = originals.try_acquire((arrival.peer, datagram)) else { continue };
        let Ok(permit) = Arc::clone(&pending).try_acquire_owned() else { continue };
        let server = Arc::clone(&server);
        tokio::spawn(async move {
            let waiting = Waiting { share, original };
            if let Err(fault) = async { server.start(request?, arrival, waiting).await }.await {
                let sent = server.socket.reply(&fault.emit(), arrival.peer, arrival).await;
                tracing::debug!(from = %arrival.peer, sent = sent.is_ok(), "TFTP error: {fault}");
            }
            drop(permit);
        });
    }
}

impl Server {
    async fn start(
        &self,
        request: ReadRequest,
        arrival: Arrival,
        Waiting { share, original }: Waiting,
    ) -> Result<(), Fault> {
        // iPXE and shim look for files such as `autoexec.ipxe`, and go on once they hear no.
        let (mac, firmware) = Firmware::parse_loader_name(&request.name).ok_or(Fault::NotFound)?;
        let netboot = Arc::clone(&self.netboot);
        let loader = netboot.loader(mac, firmware, (*arrival.peer.ip()).into()).await;
        let (query, loader) = loader.map_err(|_| match netboot.loaders.get(firmware) {
            Ok(_) => Fault::Refused,
            Err(_) => Fault::NotFound,
        })?;
        let busy = |reason: String| {
            self.netboot.report(query, Err(&Refusal::new(reason)));
            Fault::Busy
        };
        let place = timeout(QUEUE_TIME, Arc::clone(&self.transfers).acquire_owned()).await;
        let place = place.map_err(|_| busy(Fault::Busy.to_string()))?;
        drop(original);
        let run = move || {
            let result = send(&request, &loader, arrival);
            drop((place, share));
            match result {
                Ok(()) => netboot.report(query, Ok(Step::SentLoader(firmware))),
                Err(TransferError::Probe) => {}
                Err(error) => netboot.report(query, Err(&Refusal::new(format!("TFTP: {error}")))),
            }
        };
        let thread = thread::Builder::new().name("tftp".into()).stack_size(THREAD_STACK).spawn(run);
        thread.map(drop).map_err(|error| busy(format!("cannot start a TFTP transfer: {error}")))
    }
}

/// Sends from a new port, at the address that was asked.
fn send(request: &ReadRequest, file: &[u8], arrival: Arrival) -> Result<(), TransferError> {
    let socket = UdpSocket::bind((arrival.local, 0))?;
    socket.connect(arrival.peer)?;
    let mtu = getsockopt(&socket, sockopt::IpMtu).map_err(io::Error::from)?;
    transfer::send(&socket, file, &request.negotiate(file.len(), mtu.try_into().unwrap_or(0)))
}
