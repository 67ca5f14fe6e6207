//! Tells the kernel an interface's state, address and route:
//! <https://man7.org/linux/man-pages/man7/rtnetlink.7.html>.

use std::{io, net::Ipv4Addr};

use firstlight_netlink::{Client, NLM_F_CREATE, NLM_F_REPLACE, attribute, encode};

#[allow(clippy::cast_possible_truncation, reason = "it is 2")]
const IPV4: u8 = libc::AF_INET as u8;
/// Takes the gateway to be on the link, even if a lease of a /32 says that nothing is.
const RTNH_F_ONLINK: u32 = 4;

pub fn set_up(index: i32) -> io::Result<()> {
    let header = [0, index, libc::IFF_UP, libc::IFF_UP].map(i32::to_ne_bytes).concat();
    Client::open()?.request(libc::RTM_NEWLINK, 0, &header).map(drop)
}

pub fn add_address(index: i32, address: Ipv4Addr, prefix_length: u8) -> io::Result<()> {
    let header = [[IPV4, prefix_length, 0, 0], index.to_ne_bytes()].concat();
    let message = encode(&header, &[attribute(libc::IFA_LOCAL, address.octets())])?;
    Client::open()?.request(libc::RTM_NEWADDR, NLM_F_CREATE | NLM_F_REPLACE, &message).map(drop)
}

pub fn add_default_route(index: i32, gateway: Ipv4Addr) -> io::Result<()> {
    let kind = [libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, libc::RT_SCOPE_UNIVERSE, libc::RTN_UNICAST];
    let header = [[IPV4, 0, 0, 0], kind, RTNH_F_ONLINK.to_ne_bytes()].concat();
    let attributes = [
        attribute(libc::RTA_GATEWAY, gateway.octets()),
        attribute(libc::RTA_OIF, index.to_ne_bytes()),
    ];
    let message = encode(&header, &attributes)?;
    Client::open()?.request(libc::RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, &message).map(drop)
}
