//! A DHCP client's messages (<https://www.rfc-editor.org/rfc/rfc2131>), and what it takes from the
//! replies.

use std::{net::Ipv4Addr, time::Duration};

use firstlight_model::Mac;
use smoltcp::wire::{DhcpMessageType, DhcpPacket, DhcpRepr, EthernetAddress};

/// Option codes, from RFC 2132.
const SUBNET_MASK: u8 = 1;
const ROUTER: u8 = 3;
const DNS: u8 = 6;
/// Some relays drop anything shorter than a BOOTP message (RFC 1542, section 2.1).
const MIN_LENGTH: usize = 300;
const DEFAULT_PREFIX_LENGTH: u8 = 24;
const DEFAULT_LEASE_SECONDS: u32 = 3600;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    pub address: Ipv4Addr,
    pub prefix_length: u8,
    pub router: Option<Ipv4Addr>,
    pub dns: Vec<Ipv4Addr>,
    pub duration: Duration,
    pub server: Option<Ipv4Addr>,
}

#[derive(Clone, Copy)]
pub enum Query<'a> {
    Discover,
    /// Asks for what was offered.
    Select(&'a Lease),
    /// Asks any server for more time.
    Rebind(&'a Lease),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Reply {
    Granted(Lease),
    Refused,
}

/// What ties replies to queries.
#[derive(Clone, Copy)]
pub struct Transaction {
    pub mac: Mac,
    pub id: u32,
}

impl Transaction {
    pub fn encode(self, query: Query, elapsed: Duration) -> Vec<u8> {
        let mut message = self.message(DhcpMessageType::Request);
        message.secs = elapsed.as_secs().try_into().unwrap_or(u16::MAX);
        message.parameter_request_list = Some(&[SUBNET_MASK, ROUTER, DNS]);
        // As iPXE's, so that the machine keeps the address that it booted with.
        message.client_identifier = Some(message.client_hardware_address);
        // A UDP socket gets no unicast before its interface has an address.
        message.broadcast = !matches!(query, Query::Rebind(_));
        match query {
            Query::Discover => message.message_type = DhcpMessageType::Discover,
            Query::Select(offer) => {
                message.requested_ip = Some(offer.address);
                message.server_identifier = offer.server;
            }
            Query::Rebind(lease) => message.client_ip = lease.address,
        }
        emit(&message)
    }

    /// `None` for whatever does not answer `query`.
    pub fn decode(self, query: Query, bytes: &[u8]) -> Option<Reply> {
        let packet = DhcpPacket::new_checked(bytes).ok()?;
        let message = DhcpRepr::parse(&packet).ok()?;
        if message.transaction_id != self.id || message.client_hardware_address.0 != self.mac.0 {
            return None;
        }
        let is_from_other_server = matches!(query, Query::Select(offer)
            if message.server_identifier.is_some() && message.server_identifier != offer.server);
        match (query, message.message_type) {
            _ if is_from_other_server => return None,
            (Query::Discover, DhcpMessageType::Offer) => {}
            (Query::Discover, _) => return None,
            (_, DhcpMessageType::Ack) => {}
            (_, DhcpMessageType::Nak) => return Some(Reply::Refused),
            _ => return None,
        }
        // A ProxyDHCP server offers no address.
        if message.your_ip.is_unspecified() {
            return None;
        }
        // smoltcp passes over a list of more than one router.
        let routers = packet.options().find(|option| option.kind == ROUTER);
        let router = routers.and_then(|option| option.data.first_chunk::<4>().copied());
        let mask_length = |mask: Ipv4Addr| u8::try_from(mask.to_bits().leading_ones()).ok();
        let seconds = message.lease_duration.unwrap_or(DEFAULT_LEASE_SECONDS);
        Some(Reply::Granted(Lease {
            address: message.your_ip,
            prefix_length: message
                .subnet_mask
                .and_then(mask_length)
                .unwrap_or(DEFAULT_PREFIX_LENGTH),
            router: router.map(Ipv4Addr::from).filter(|router| !router.is_unspecified()),
            dns: message.dns_servers.into_iter().flatten().collect(),
            duration: Duration::from_secs(seconds.into()),
            server: message.server_identifier,
        }))
    }

    fn message(self, message_type: DhcpMessageType) -> DhcpRepr<'static> {
        DhcpRepr {
            message_type,
            transaction_id: self.id,
            secs: 0,
            client_hardware_address: EthernetAddress(self.mac.0),
            client_ip: Ipv4Addr::UNSPECIFIED,
            your_ip: Ipv4Addr::UNSPECIFIED,
            server_ip: Ipv4Addr::UNSPECIFIED,
            router: None,
            subnet_mask: None,
            relay_agent_ip: Ipv4Addr::UNSPECIFIED,
            broadcast: false,
            requested_ip: None,
            client_identifier: None,
            server_identifier: None,
            parameter_request_list: None,
            dns_servers: None,
            max_size: None,
            lease_duration: None,
            renew_duration: None,
            rebind_duration: None,
            additional_options: &[],
        }
    }
}

fn emit(message: &DhcpRepr) -> Vec<u8> {
    let mut bytes = vec![0; message.buffer_len().max(MIN_LENGTH)];
    message.emit(&mut DhcpPacket::new_unchecked(&mut bytes)).expect("the buffer has its length");
    bytes
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};
    use smoltcp::wire::DhcpOption;

    use super::*;

    const OURS: Transaction = Transaction { mac: Mac([2, 0, 0, 0, 0, 1]), id: 7 };

    fn lease() -> Lease {
        Lease {
            address: [192, 0, 2, 9].into(),
            prefix_length: 26,
            router: Some([192, 0, 2, 1].into()),
            dns: vec![[192, 0, 2, 53].into()],
            duration: Duration::from_secs(600),
            server: Some([192, 0, 2, 2].into()),
        }
    }

    fn reply(transaction: Transaction, kind: DhcpMessageType, lease: &Lease) -> Vec<u8> {
        let mut message = transaction.message(kind);
        message.your_ip = lease.address;
        message.server_identifier = lease.server;
        message.subnet_mask = Some([255, 255, 255, 192].into());
        message.lease_duration = Some(600);
        message.additional_options = &[
            DhcpOption { kind: ROUTER, data: &[192, 0, 2, 1, 192, 0, 2, 3] },
            DhcpOption { kind: DNS, data: &[192, 0, 2, 53] },
        ];
        emit(&message)
    }

    #[test]
    fn only_an_answer_to_our_query_counts() {
        use DhcpMessageType::{Ack, Nak, Offer};
        let ours = lease();
        let granted = || Some(Reply::Granted(lease()));
        let proxy = Lease { address: Ipv4Addr::UNSPECIFIED, ..lease() };
        let rival = Lease { server: Some([192, 0, 2, 4].into()), ..lease() };
        for (query, bytes, expected) in [
            (Query::Discover, reply(OURS, Offer, &ours), granted()),
            (Query::Select(&ours), reply(OURS, Ack, &ours), granted()),
            (Query::Rebind(&rival), reply(OURS, Ack, &ours), granted()),
            (Query::Select(&ours), reply(OURS, Nak, &proxy), Some(Reply::Refused)),
            (Query::Select(&ours), reply(OURS, Nak, &rival), None),
            (Query::Select(&ours), reply(OURS, Offer, &ours), None),
            (Query::Discover, reply(OURS, Offer, &proxy), None),
            (Query::Discover, reply(Transaction { id: 8, ..OURS }, Offer, &ours), None),
            (Query::Discover, reply(Transaction { mac: Mac([2; 6]), ..OURS }, Offer, &ours), None),
        ] {
            assert_eq!(OURS.decode(query, &bytes), expected);
        }
    }

    /// RFC 2131, section 4.3.6.
    #[test]
    fn a_request_names_the_address_where_its_state_wants_it() {
        let lease = lease();
        let fields = |query| {
            let bytes = OURS.encode(query, Duration::ZERO);
            let packet = DhcpPacket::new_checked(&bytes[..]).unwrap();
            let sent = DhcpRepr::parse(&packet).unwrap();
            (sent.broadcast, sent.client_ip, sent.requested_ip, sent.server_identifier)
        };
        let none = Ipv4Addr::UNSPECIFIED;
        assert_eq!(fields(Query::Select(&lease)), (true, none, Some(lease.address), lease.server));
        assert_eq!(fields(Query::Rebind(&lease)), (false, lease.address, None, None));
    }

    proptest! {
        #[test]
        fn a_damaged_offer_gives_a_usable_lease_or_none(
            damage in vec((prop_oneof![0..44usize, 236..300usize], any::<u8>()), 0..6),
            length in 200..=300usize,
        ) {
            let mut bytes = reply(OURS, DhcpMessageType::Offer, &lease());
            for (offset, byte) in damage {
                bytes[offset] = byte;
            }
            if let Some(Reply::Granted(lease)) = OURS.decode(Query::Discover, &bytes[..length]) {
                prop_assert!(!lease.address.is_unspecified() && lease.prefix_length <= 32);
            }
        }
    }
}
