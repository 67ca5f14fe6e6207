//! What goes into each DHCP reply, and where it is sent.

use std::net::{Ipv4Addr, SocketAddrV4};

use firstlight_model::Mac;

use super::{
    CLIENT_PORT, SERVER_PORT,
    client::{Agent, Client},
    packet::{Reply, Request, code, kind, relay},
};
use crate::{Firmware, Lease};

/// PXE's discovery control: fetch the named file, with no menu and no search for a boot server.
const SKIP_DISCOVERY: [u8; 3] = [6, 1, 8];
/// PXE's boot item, which a boot server must echo.
const BOOT_ITEM: u8 = 71;
/// Makes iPXE prefer our file name to one from the lease server.
const IPXE_PRIORITY: [u8; 3] = [1, 1, 1];
/// Spares iPXE its wait for a proxy.
const IPXE_NO_PROXY: [u8; 3] = [176, 1, 1];

/// A type, and a UUID (RFC 4578, section 2.3).
const MACHINE_ID_LENGTH: usize = 17;

/// What a client is to fetch next.
pub struct Next {
    pub client: Client,
    pub file: String,
}

impl Next {
    /// `http` is our address and HTTP port. The MAC is written out, because iPXE's `net0` need
    /// not be the NIC that is booting.
    pub fn new(client: Client, mac: Mac, http: SocketAddrV4) -> Self {
        let loader = client.firmware.loader_name(mac);
        let file = match client.agent {
            Agent::Pxe => loader,
            Agent::LimitedIpxe => format!("tftp://{}/{loader}", http.ip()),
            Agent::HttpBoot => format!("http://{http}/_/loader/{loader}/ipxe.efi"),
            Agent::Ipxe => {
                format!("http://{http}/_/ipxe?arch={}&mac={mac}", client.firmware.arch() as u8)
            }
        };
        Self { client, file }
    }

    fn add_to(&self, reply: &mut Reply, server: Ipv4Addr) {
        reply.next_server = Some(server);
        reply.file.clone_from(&self.file);
        match self.client.agent {
            Agent::Pxe => reply.server_name = server.to_string(),
            Agent::HttpBoot => reply.options.add(code::VENDOR_CLASS, b"HTTPClient"),
            Agent::LimitedIpxe | Agent::Ipxe => reply.options.add(code::IPXE, &IPXE_PRIORITY),
        }
    }
}

fn start(kind: u8, request: &Request, server: Ipv4Addr) -> Reply {
    let mut reply = Reply { kind, broadcast: request.broadcast, ..Reply::default() };
    reply.options.add(code::SERVER_ID, &server.octets());
    // RFC 6842, section 3.
    echo(&mut reply, request, code::CLIENT_ID);
    reply
}

/// What a client is to call the server of its lease, and renew at.
pub fn server_id(request: &Request, server: Ipv4Addr) -> Ipv4Addr {
    request.relay_info().address(relay::SERVER_ID_OVERRIDE).unwrap_or(server)
}

/// Firmware with a malformed id still boots, but is not sent it back.
fn echo_machine_id(reply: &mut Reply, request: &Request) {
    if request.options.get(code::MACHINE_ID).is_some_and(|id| id.len() == MACHINE_ID_LENGTH) {
        echo(reply, request, code::MACHINE_ID);
    }
}

fn echo(reply: &mut Reply, request: &Request, code: u8) {
    if let Some(value) = request.options.get(code) {
        reply.options.add(code, value);
    }
}

/// A proxy's OFFER on port 67, or its ACK on port 4011. Without `next`, it only says that a proxy
/// is here, and the client comes back on port 4011.
pub fn proxy(kind: u8, request: &Request, server: Ipv4Addr, next: Option<&Next>) -> Reply {
    let mut reply = start(kind, request, server);
    reply.broadcast |= kind == kind::OFFER;
    if next.is_none_or(|next| next.client.agent != Agent::HttpBoot) {
        reply.options.add(code::VENDOR_CLASS, b"PXEClient");
    }
    echo_machine_id(&mut reply, request);
    let Some(next) = next else { return reply };
    next.add_to(&mut reply, server);
    // Some UEFI firmware drops a proxy's offer that has discovery options.
    let is_bios = matches!(next.client.firmware, Firmware::Bios | Firmware::BiosIpxe);
    if is_bios && next.client.agent != Agent::Ipxe {
        let asked = request.options.nested(code::VENDOR_OPTIONS).unwrap_or_default();
        let mut vendor = SKIP_DISCOVERY.to_vec();
        if let Some(item @ [_, _, _, _]) = asked.get(BOOT_ITEM) {
            vendor.extend([&[BOOT_ITEM, 4], item].concat());
        }
        vendor.push(code::END);
        reply.options.add(code::VENDOR_OPTIONS, &vendor);
    }
    reply
}

/// The OFFER or ACK of a reserved address. It has no `PXEClient` class, which would send UEFI
/// firmware on to port 4011 for a file name that it already has.
pub fn lease(request: &Request, server: Ipv4Addr, lease: &Lease, next: Option<&Next>) -> Reply {
    let kind = if request.kind == kind::DISCOVER { kind::OFFER } else { kind::ACK };
    let mut reply = start(kind, request, server_id(request, server));
    let options = &mut reply.options;
    if request.kind != kind::INFORM {
        reply.leased = Some(lease.address.addr());
        let seconds = u32::try_from(lease.duration.as_secs()).unwrap_or(u32::MAX);
        options.add(code::LEASE_TIME, &seconds.to_be_bytes());
    }
    options.add(code::SUBNET_MASK, &lease.address.netmask().octets());
    lease.gateway.iter().for_each(|gateway| options.add(code::ROUTER, &gateway.octets()));
    lease.dns.iter().for_each(|server| options.add(code::DNS, &server.octets()));
    lease.hostname.iter().for_each(|name| options.add(code::HOSTNAME, name.as_bytes()));
    if request.options.get(code::IPXE).is_some() {
        options.add(code::IPXE, &IPXE_NO_PROXY);
    }
    if request.relay.is_some() {
        echo(&mut reply, request, code::SUBNET_SELECTION);
    }
    if let Some(next) = next {
        next.add_to(&mut reply, server);
        echo_machine_id(&mut reply, request);
    }
    reply
}

/// Tells a client that the address it asks for is not its own.
pub fn nak(request: &Request, server: Ipv4Addr) -> Reply {
    Reply { broadcast: true, ..start(kind::NAK, request, server_id(request, server)) }
}

/// RFC 2131, section 4.1, except that a client with no address always gets a broadcast.
/// `source_port` is the port that the request came from.
pub fn destination(request: &Request, reply: &Reply, source_port: u16) -> SocketAddrV4 {
    match (request.relay, request.address) {
        (Some(relay), _) if request.relay_info().get(relay::SOURCE_PORT).is_some() => {
            SocketAddrV4::new(relay, source_port)
        }
        (Some(relay), _) => SocketAddrV4::new(relay, SERVER_PORT),
        (None, Some(address)) if reply.kind == kind::ACK => SocketAddrV4::new(address, CLIENT_PORT),
        _ => SocketAddrV4::new(Ipv4Addr::BROADCAST, CLIENT_PORT),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use proptest::{collection::vec, prelude::*, sample::select};

    use super::{
        super::packet::{Options, tests::discover},
        *,
    };

    const HTTP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(192, 168, 100, 200), 65_535);

    fn reserved() -> Lease {
        Lease {
            address: "10.0.0.7/24".parse().unwrap(),
            gateway: Some([10, 0, 0, 1].into()),
            dns: vec![[10, 0, 0, 2].into(), [10, 0, 0, 3].into()],
            hostname: None,
            duration: Duration::from_secs(256),
        }
    }

    fn next(request: &Request) -> Option<Next> {
        Some(Next::new(Client::of(request)?.ok()?, request.mac, HTTP))
    }

    #[test]
    fn a_lease_for_uefi_names_the_file_and_no_pxe_class() {
        let request = Request::parse(&discover(b"\x5d\x02\0\x07")).unwrap();
        let reply = lease(&request, *HTTP.ip(), &reserved(), next(&request).as_ref());
        assert_eq!((reply.next_server, &*reply.file), (Some(*HTTP.ip()), "02:02:02:02:02:02/2"));
        let mut options = Vec::new();
        reply.options.emit(&mut options);
        let expected: [&[u8]; 5] = [
            &[54, 4, 192, 168, 100, 200],
            &[51, 4, 0, 0, 1, 0],
            &[1, 4, 255, 255, 255, 0],
            &[3, 4, 10, 0, 0, 1],
            &[6, 8, 10, 0, 0, 2, 10, 0, 0, 3],
        ];
        assert_eq!(options, expected.concat());
    }

    #[test]
    fn a_lease_for_ipxe_turns_off_its_wait_for_a_proxy() {
        let request = Request::parse(&discover(b"\x5d\x02\0\0\xaf\x03\x13\x01\x01")).unwrap();
        let reply = lease(&request, *HTTP.ip(), &reserved(), None);
        assert_eq!((reply.options.get(code::IPXE), &*reply.file), (Some(&[176, 1, 1][..]), ""));
    }

    #[test]
    fn a_boot_item_is_echoed() {
        let request = Request::parse(&discover(b"\x5d\x02\0\0\x2b\x07\x47\x04abcd\xff")).unwrap();
        let reply = proxy(kind::ACK, &request, *HTTP.ip(), next(&request).as_ref());
        assert_eq!(reply.options.get(43), Some(&b"\x06\x01\x08\x47\x04abcd\xff"[..]));
    }

    fn options_that_we_read() -> impl Strategy<Value = Vec<u8>> {
        let code = select(&[43, 50, 52, 53, 54, 60, 61, 77, 82, 93, 97, 118, 175][..]);
        let value = vec(select(&[0, 1, 2, 4, 7, 16, 19, 24, 36, 71, 255][..]), 0..8);
        let option = (code, value).prop_map(|(code, value)| {
            [vec![code, u8::try_from(value.len()).unwrap()], value].concat()
        });
        let start = select(vec![&b""[..], b"\x5d\x02\0\0", b"\x5d\x02\0\x07", b"\x5d\x02\0\x10"]);
        (start, vec(option, 0..8)).prop_map(|(start, rest)| [start, &rest.concat()].concat())
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(3000))]

        #[test]
        fn any_packet_is_dropped_or_gets_a_well_formed_reply(
            options in options_that_we_read(),
            damage in vec((0usize..240, any::<u8>()), 0..8),
            length in 200usize..600,
        ) {
            let mut bytes = discover(&options);
            damage.into_iter().for_each(|(place, byte)| bytes[place] = byte);
            bytes.truncate(length);
            let Ok(request) = Request::parse(&bytes) else { return Ok(()) };
            let (server, next) = (*HTTP.ip(), next(&request));
            for reply in [
                proxy(kind::OFFER, &request, server, next.as_ref()),
                lease(&request, server, &reserved(), next.as_ref()),
                nak(&request, server),
            ] {
                prop_assert!(reply.file.len() < 128);
                let sent = reply.emit(&request);
                prop_assert_eq!((&sent[4..8], &sent[24..34]), (&bytes[4..8], &bytes[24..34]));
                let relay_info = request.options.get(82).filter(|info| !info.is_empty());
                let sent_options = Options::parse(&sent[240..]).unwrap();
                prop_assert_eq!(sent_options.get(82), relay_info);
            }
        }
    }
}
