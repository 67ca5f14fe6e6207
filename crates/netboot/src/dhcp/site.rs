//! Places a request for a lease among this host's addresses.

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::packet::{Request, code, relay};
use crate::{Lease, NoLease, Refusal, Scope, Segment, interfaces::HostAddress, udp::Arrival};

pub struct Site {
    pub segment: Segment,
    /// Our addresses on the interface of the arrival.
    attached: Vec<Ipv4Net>,
    /// Those at which machines may be told to reach us. The first is the one that was asked.
    advertised: Vec<Ipv4Addr>,
}

impl Site {
    pub fn of(
        request: &Request,
        arrival: Arrival,
        scope: &Scope,
        host: &[HostAddress],
    ) -> Result<Self, Refusal> {
        let here = host.iter().filter(|address| address.index == arrival.interface_index());
        let mut attached: Vec<Ipv4Net> = here.map(|address| address.net).collect();
        let has_machine = |net: &Ipv4Net| request.address.is_some_and(|own| net.contains(&own));
        attached.sort_by_key(|net| (!has_machine(net), net.addr() != arrival.local));
        let segment = match (request.relay, request.address) {
            (Some(relay), _) => Segment::Relayed(selected_link(request).unwrap_or(relay)),
            (None, Some(address)) if arrival.is_unicast && !attached.iter().any(has_machine) => {
                Segment::Routed(address)
            }
            _ if attached.is_empty() => {
                return Err(Refusal::new("it asks on an interface that has no IPv4 address"));
            }
            _ => Segment::Attached(attached.clone()),
        };
        let mut advertised = vec![arrival.local];
        // A relay, or a machine beyond a router, has shown which address it can reach.
        if matches!(segment, Segment::Attached(_)) && !matches!(scope, Scope::Address(_)) {
            advertised.extend(attached.iter().map(Ipv4Net::addr));
        }
        Ok(Self { segment, attached, advertised })
    }

    /// Whether a client that chose this server chose us.
    pub fn is_ours(&self, server_id: Ipv4Addr) -> bool {
        self.advertised.contains(&server_id)
    }

    /// Our address for a machine that has `lease`. Firmware may have no route out of its subnet.
    pub fn server_for(&self, lease: &Lease) -> Ipv4Addr {
        let near = self.advertised.iter().find(|ours| lease.address.contains(*ours));
        *near.unwrap_or(&self.advertised[0])
    }

    /// The address of a machine that a broadcast of ours would not reach.
    pub fn remote_machine(&self) -> Option<Ipv4Addr> {
        match self.segment {
            Segment::Routed(address) => Some(address),
            _ => None,
        }
    }

    /// Refuses an address that no machine may take.
    pub fn check(
        &self,
        lease: &Lease,
        relay: Option<Ipv4Addr>,
        host: &[HostAddress],
    ) -> Result<(), NoLease> {
        let address = lease.address.addr();
        // A /31 has no network or broadcast address (RFC 3021).
        let subnets =
            || self.attached.iter().chain([&lease.address]).filter(|n| n.prefix_len() < 31);
        let what = if host.iter().any(|ours| ours.net.addr() == address) {
            "this server's own".to_owned()
        } else if relay == Some(address) {
            "its relay's".to_owned()
        } else if let Some(subnet) = subnets().find(|net| net.broadcast() == address) {
            format!("the broadcast address of {}", subnet.trunc())
        } else if let Some(subnet) = subnets().find(|net| net.network() == address) {
            format!("the network address of {}", subnet.trunc())
        } else if address.is_multicast() || address.is_broadcast() || address.is_unspecified() {
            "not one that a host can have".to_owned()
        } else {
            return Ok(());
        };
        let reason = format!("its address {address} is {what}; give it another");
        Err(NoLease::Unusable(Refusal::new(reason)))
    }
}

/// The relay's choice outranks the client's (RFC 3527, section 3).
fn selected_link(request: &Request) -> Option<Ipv4Addr> {
    let by_relay = request.relay_info().address(relay::LINK_SELECTION);
    by_relay.or_else(|| request.options.address(code::SUBNET_SELECTION))
}
