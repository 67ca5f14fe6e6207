//! The servers on ports 67 and 4011. Each request is a task, so no machine waits for another.

mod chain;
mod client;
mod packet;
mod reply;

use std::{
    net::{IpAddr, SocketAddrV4},
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{sync::Semaphore, time::timeout};

use self::{
    chain::Chainloads,
    client::{Agent, Client},
    packet::{Reply, Request, code, kind},
    reply::Next,
};
use crate::{
    DhcpMode, Event, ListenOptions, Netboot, Query, Refusal, Scope, Stage, Step,
    udp::{Arrival, MAX_DATAGRAM, Socket},
};

pub const SERVER_PORT: u16 = 67;
pub const BOOT_SERVER_PORT: u16 = 4011;
const CLIENT_PORT: u16 = 68;

/// Requests that may wait for the booter at once. Clients repeat any that are dropped.
const MAX_PENDING: usize = 16_384;

/// iPXE gives a proxy two seconds and never asks again. If the booter is still thinking by then,
/// an offer that names no file has iPXE wait on port 4011, for nearly four seconds more.
const IPXE_PATIENCE: Duration = Duration::from_millis(1700);

struct Server {
    netboot: Arc<Netboot>,
    options: ListenOptions,
    chainloads: Chainloads,
    dhcp: Socket,
    boot_server: Socket,
}

pub async fn serve(netboot: Arc<Netboot>, options: &ListenOptions, dhcp: Socket, pxe: Socket) {
    let (options, chainloads) = (options.clone(), Chainloads::default());
    let server = Arc::new(Server { netboot, options, chainloads, dhcp, boot_server: pxe });
    tokio::join!(listen(&server, Stage::Dhcp), listen(&server, Stage::BootServer));
}

async fn listen(server: &Arc<Server>, stage: Stage) {
    let pending = Arc::new(Semaphore::new(MAX_PENDING));
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let (datagram, mut arrival) = server.socket(stage).receive(&mut buffer).await;
        if let Scope::Address(address) = server.options.scope {
            arrival.local = address;
        }
        match (Request::parse(&datagram), Arc::clone(&pending).try_acquire_owned()) {
            (Ok(request), Ok(slot)) => {
                let exchange = Exchange { server: Arc::clone(server), request, arrival, stage };
                tokio::spawn(async move {
                    exchange.run().await;
                    drop(slot);
                });
            }
            (Err(error), _) => tracing::debug!(from = %arrival.peer, "ignored a packet: {error}"),
            (_, Err(_)) => tracing::debug!("dropped a request, since {MAX_PENDING} are waiting"),
        }
    }
}

impl Server {
    fn socket(&self, stage: Stage) -> &Socket {
        if stage == Stage::Dhcp { &self.dhcp } else { &self.boot_server }
    }
}

/// One request, and the making of its reply.
struct Exchange {
    server: Arc<Server>,
    request: Request,
    arrival: Arrival,
    stage: Stage,
}

impl Exchange {
    async fn run(&self) {
        use {DhcpMode::*, kind::*};
        let result = match (self.stage, self.server.options.dhcp, self.request.kind) {
            (Stage::Dhcp, Reserved, DISCOVER | REQUEST | DECLINE | INFORM) => self.lease().await,
            (Stage::BootServer, _, REQUEST | INFORM) => self.proxy(ACK).await,
            (_, _, DISCOVER) => self.proxy(OFFER).await,
            _ => Ok(()),
        };
        if let Err(refusal) = result {
            self.report(Err(&refusal));
        }
    }

    async fn proxy(&self, kind: u8) -> Result<(), Refusal> {
        let Some(client) = Client::of(&self.request).transpose()? else {
            tracing::debug!(mac = %self.request.mac, "ignored a request that is not for a boot");
            return Ok(());
        };
        let mut decision = pin!(self.decide(client));
        let next = match timeout(IPXE_PATIENCE, &mut decision).await {
            Ok(next) => next?,
            Err(_) if self.stage == Stage::Dhcp && client.is_ipxe() => {
                self.send(&reply::proxy(kind, &self.request, self.arrival.local, None)).await?;
                decision.await?
            }
            Err(_) => decision.await?,
        };
        self.send(&reply::proxy(kind, &self.request, self.arrival.local, Some(&next))).await?;
        self.report(Ok(Step::Offered(&next.file)));
        Ok(())
    }

    async fn lease(&self) -> Result<(), Refusal> {
        let (request, local) = (&self.request, self.arrival.local);
        if request.options.address(code::SERVER_ID).is_some_and(|chosen| chosen != local) {
            return Ok(());
        }
        let link = request.relay.or(request.address).unwrap_or(local);
        let lease = self.server.netboot.booter.lease(request.mac, link).await?;
        let address = lease.address.addr();
        let asked = request.options.address(code::REQUESTED_ADDRESS).or(request.address);
        match (request.kind, asked) {
            (kind::DECLINE, _) => {
                return Err(Refusal::new(format!("it found {address} in use by another machine")));
            }
            (kind::REQUEST, Some(asked)) if asked != address => {
                self.send(&reply::nak(request, local)).await?;
                return Err(Refusal::new(format!("it asked for {asked}, but has {address}")));
            }
            _ => {}
        }
        // A machine that may not netboot still gets its address.
        let next = match Client::of(request) {
            Some(Ok(client)) => self.decide(client).await.map(Some),
            Some(Err(refusal)) => Err(refusal),
            None => Ok(None),
        };
        let next = next.inspect_err(|refusal| self.report(Err(refusal))).ok().flatten();
        self.send(&reply::lease(request, local, &lease, next.as_ref())).await?;
        match (request.kind, &next) {
            (kind::REQUEST, _) => self.report(Ok(Step::Leased(address))),
            (_, Some(next)) => self.report(Ok(Step::Offered(&next.file))),
            _ => {}
        }
        Ok(())
    }

    async fn decide(&self, client: Client) -> Result<Next, Refusal> {
        let Server { netboot, options, chainloads, .. } = &*self.server;
        let (mac, arch) = (self.request.mac, Some(client.firmware.arch()));
        netboot.booter.admit(Query { mac, arch, stage: self.stage, caller: self.caller() }).await?;
        match client.agent {
            Agent::Ipxe => chainloads.forget(mac),
            agent => {
                netboot.loaders.get(client.firmware)?;
                if agent == Agent::LimitedIpxe {
                    chainloads.count(mac, self.request.xid, Instant::now())?;
                }
            }
        }
        Ok(Next::new(client, mac, SocketAddrV4::new(self.arrival.local, options.http_port)))
    }

    async fn send(&self, reply: &Reply) -> Result<(), Refusal> {
        let to = match self.caller() {
            Some(_) if self.stage == Stage::BootServer => self.arrival.peer,
            _ => reply::destination(&self.request, reply),
        };
        let (socket, packet) = (self.server.socket(self.stage), reply.emit(&self.request));
        let sent = socket.reply(&packet, to, self.arrival).await;
        sent.map_err(|error| Refusal::new(format!("cannot send the reply to {to}: {error}")))
    }

    /// The machine's address, if it has one yet. A relayed request comes from the relay's.
    fn caller(&self) -> Option<IpAddr> {
        if self.stage == Stage::Dhcp && self.request.relay.is_some() {
            return self.request.address.map(IpAddr::from);
        }
        let peer = *self.arrival.peer.ip();
        (!peer.is_unspecified()).then_some(peer.into())
    }

    fn report(&self, outcome: Result<Step<'_>, &Refusal>) {
        let (mac, stage, caller) = (self.request.mac, self.stage, self.caller());
        self.server.netboot.observer.observe(&Event { mac, stage, caller, outcome });
    }
}
