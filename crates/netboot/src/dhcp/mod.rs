//! The servers on ports 67 and 4011. Each request is a task, so no machine waits for another.

mod chain;
mod client;
mod packet;
mod reply;
mod site;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddrV4},
    pin::pin,
    sync::Arc,
    time::{Duration, Instant},
};

use firstlight_model::Mac;
use tokio::{sync::Semaphore, time::timeout};

use self::{
    chain::Chainloads,
    client::{Agent, Client},
    packet::{Reply, Request, code, kind},
    reply::Next,
    site::Site,
};
use crate::{
    DhcpMode, Event, ListenOptions, Netboot, NoLease, Query, Refusal, Scope, Stage, Step,
    interfaces::HostAddresses,
    quota::Quota,
    udp::{Arrival, MAX_DATAGRAM, Socket},
};

pub const SERVER_PORT: u16 = 67;
pub const BOOT_SERVER_PORT: u16 = 4011;
const CLIENT_PORT: u16 = 68;

/// Requests that may wait for the booter at once. Clients repeat any that are dropped.
const MAX_PENDING: usize = 16_384;

/// Of those, the most from one machine. A booter that is slow to answer for it leaves room for others.
const MAX_PENDING_PER_MAC: usize = 64;

/// iPXE gives a proxy two seconds and never asks again. If the booter is still thinking by then,
/// an offer that names no file has iPXE wait on port 4011, for nearly four seconds more.
const IPXE_TIMEOUT: Duration = Duration::from_millis(1700);

struct Server {
    netboot: Arc<Netboot>,
    options: ListenOptions,
    host: HostAddresses,
    chainloads: Chainloads,
    dhcp: Socket,
    boot_server: Socket,
}

pub async fn serve(
    netboot: Arc<Netboot>,
    options: &ListenOptions,
    host: HostAddresses,
    dhcp: Socket,
    pxe: Socket,
) {
    let (options, chainloads) = (options.clone(), Chainloads::default());
    let server = Arc::new(Server { netboot, options, host, chainloads, dhcp, boot_server: pxe });
    tokio::select! {
        () = listen(&server, Stage::Dhcp) => {}
        () = listen(&server, Stage::BootServer) => {}
    }
}

async fn listen(server: &Arc<Server>, stage: Stage) {
    let pending = Arc::new(Semaphore::new(MAX_PENDING));
    let pending_per_mac = Quota::<Mac>::new(MAX_PENDING_PER_MAC);
    let mut buffer = vec![0; MAX_DATAGRAM];
    loop {
        let (datagram, mut arrival) = server.socket(stage).receive(&mut buffer).await;
        if let Scope::Address(address) = server.options.scope {
            arrival.local = address;
        }
        let request = match Request::parse(&datagram) {
            Ok(request) => request,
            Err(error) => {
                tracing::debug!(from = %arrival.peer, "ignored a packet: {error}");
                continue;
            }
        };
        let own_permit = pending_per_mac.try_acquire(request.mac);
        let Some(permits) = own_permit.zip(Arc::clone(&pending).try_acquire_owned().ok()) else {
            tracing::debug!(mac = %request.mac, "dropped a request, since too many are waiting");
            continue;
        };
        let exchange = Exchange { server: Arc::clone(server), request, arrival, stage };
        tokio::spawn(async move {
            exchange.run().await;
            drop(permits);
        });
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
    async fn run(mut self) {
        use {DhcpMode::*, kind::*};
        let result = match (self.stage, self.server.options.dhcp, self.request.kind) {
            (Stage::Dhcp, Reserved, DISCOVER | REQUEST | DECLINE | INFORM) => {
                self.forget_stale_address();
                self.lease().await
            }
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
        let mut decision = pin!(self.decide(client, self.arrival.local));
        let next = match timeout(IPXE_TIMEOUT, &mut decision).await {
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

    /// A client that asks for an address has none (RFC 2131, table 5), yet some fill in `ciaddr`.
    fn forget_stale_address(&mut self) {
        let request = &mut self.request;
        let names_one = request.options.address(code::REQUESTED_ADDRESS).is_some();
        if request.kind == kind::DISCOVER || request.kind == kind::REQUEST && names_one {
            request.address = None;
        }
    }

    async fn lease(&self) -> Result<(), Refusal> {
        let Server { netboot, options, host, .. } = &*self.server;
        let request = &self.request;
        let site = Site::of(request, self.arrival, &options.scope, &host.borrow())?;
        if let Some(chosen) = request.options.address(code::SERVER_ID)
            && !site.is_ours(chosen)
            && chosen != reply::server_id(request, self.arrival.local)
        {
            return Ok(());
        }
        let lease = netboot.booter.lease_on(request.mac, &site.segment).await;
        let lease = lease
            .and_then(|lease| site.check(&lease, request.relay, &host.borrow()).map(|()| lease));
        let lease = match lease {
            Ok(lease) => lease,
            Err(NoLease::Unusable(why)) if request.kind == kind::REQUEST => {
                self.send_nak(&site, self.arrival.local).await?;
                return Err(why);
            }
            Err(NoLease::Unusable(why) | NoLease::Unknown(why)) => return Err(why),
        };
        let (address, server) = (lease.address.addr(), site.server_for(&lease));
        let asked = request.address.or(request.options.address(code::REQUESTED_ADDRESS));
        match (request.kind, asked) {
            (kind::DECLINE, _) => {
                return Err(Refusal::new(format!("it found {address} in use by another machine")));
            }
            (kind::REQUEST, Some(asked)) if asked != address => {
                self.send_nak(&site, server).await?;
                return Err(Refusal::new(format!("it asked for {asked}, but has {address}")));
            }
            (kind::INFORM, Some(own)) if own != address && !lease.address.contains(&own) => {
                let reason = format!("it asked for the settings of {own}, but has {address}");
                return Err(Refusal::new(reason));
            }
            _ => {}
        }
        // A machine that may not netboot still gets its address.
        let next = match Client::of(request) {
            Some(Ok(client)) => self.decide(client, server).await.map(Some),
            Some(Err(refusal)) => Err(refusal),
            None => Ok(None),
        };
        let next = next.inspect_err(|refusal| self.report(Err(refusal))).ok().flatten();
        let reply = reply::lease(request, server, &lease, next.as_ref());
        self.send_between(&reply, server, self.destination(&reply)).await?;
        match (request.kind, &next) {
            (kind::REQUEST, _) => self.report(Ok(Step::Leased(address))),
            (_, Some(next)) => self.report(Ok(Step::Offered(&next.file))),
            _ => {}
        }
        Ok(())
    }

    /// RFC 2131 has every NAK broadcast, which a machine that renews through a router never hears.
    /// Like dnsmasq, we send that one to its address.
    async fn send_nak(&self, site: &Site, server: Ipv4Addr) -> Result<(), Refusal> {
        let nak = reply::nak(&self.request, server);
        let to = match site.remote_machine() {
            Some(address) => SocketAddrV4::new(address, CLIENT_PORT),
            None => self.destination(&nak),
        };
        self.send_between(&nak, server, to).await
    }

    /// `server` is our address, as the machine is to know it.
    async fn decide(&self, client: Client, server: Ipv4Addr) -> Result<Next, Refusal> {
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
        Ok(Next::new(client, mac, SocketAddrV4::new(server, options.http_port)))
    }

    fn destination(&self, reply: &Reply) -> SocketAddrV4 {
        match self.caller() {
            Some(_) if self.stage == Stage::BootServer => self.arrival.peer,
            _ => reply::destination(&self.request, reply, self.arrival.peer.port()),
        }
    }

    async fn send(&self, reply: &Reply) -> Result<(), Refusal> {
        self.send_between(reply, self.arrival.local, self.destination(reply)).await
    }

    async fn send_between(
        &self,
        reply: &Reply,
        from: Ipv4Addr,
        to: SocketAddrV4,
    ) -> Result<(), Refusal> {
        let mut arrival = self.arrival;
        arrival.local = from;
        let sent =
            self.server.socket(self.stage).reply(&reply.emit(&self.request), to, arrival).await;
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
