//! Interfaces and their ingress filters, over rtnetlink (rtnetlink(7), tc-bpf(8)).

use std::{io, net::Ipv4Addr};

use firstlight_netlink::{
    Client, LINK_HEADER_SIZE, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REPLACE, attribute, encode, find,
    find_text, interface_index, messages, text_attribute,
};
use libc::{RTM_DELLINK, RTM_DELQDISC, RTM_DELTFILTER, RTM_GETLINK, RTM_NEWLINK, TCA_KIND};
use netlink_sys::{Socket, protocols::NETLINK_ROUTE};
use socket2::SockRef;
use tokio::io::{Interest, unix::AsyncFd};

use super::bpf;

// From linux/pkt_sched.h and linux/pkt_cls.h.
const CLSACT_HANDLE: u32 = 0xffff_0000;
const CLSACT_PARENT: u32 = 0xffff_fff1;
const INGRESS_HOOK: u32 = 0xffff_fff2;
const TCA_BPF_OPS_LEN: u16 = 4;
const TCA_BPF_OPS: u16 = 5;
const TCA_BPF_FLAGS: u16 = 8;
const DIRECT_ACTION: u32 = 1;
const DROP: u32 = 2;
const TRY_NEXT_FILTER: u32 = u32::MAX;

/// Priority 1, ahead of any filter that redirects, and for every protocol (`ETH_P_ALL`).
const FIRST_FOR_ALL: u32 = 1 << 16 | 3u16.to_be() as u32;

#[derive(Debug)]
pub struct Link {
    pub index: i32,
    pub name: String,
    pub mtu: usize,
    /// As `ip -details link` has it: `tun`, `veth`, `bridge`. Hardware has none.
    pub kind: Option<String>,
    pub ethernet: bool,
}

impl Link {
    fn parse(message: &[u8]) -> Option<Self> {
        let (header, attributes) = message.split_first_chunk::<LINK_HEADER_SIZE>()?;
        let mtu = u32::from_ne_bytes(find(attributes, libc::IFLA_MTU)?.try_into().ok()?);
        let details = find(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        Some(Self {
            index: interface_index(header)?,
            name: find_text(attributes, libc::IFLA_IFNAME)?,
            mtu: mtu as usize,
            kind: find_text(details, libc::IFLA_INFO_KIND),
            ethernet: u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER,
        })
    }
}

pub struct Route(Client);

impl Route {
    pub fn open() -> io::Result<Self> {
        Client::open().map(Self)
    }

    pub fn link(&mut self, name: &str) -> io::Result<Option<Link>> {
        let request = encode(&[0; LINK_HEADER_SIZE], &[text_attribute(libc::IFLA_IFNAME, name)])?;
        match self.0.request(RTM_GETLINK, 0, &request) {
            Ok(reply) => Link::parse(&reply).map(Some).ok_or(io::ErrorKind::InvalidData.into()),
            Err(error) if error.raw_os_error() == Some(libc::ENODEV) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Drops what arrives for `address`, and leaves the interface's other filters as they are.
    pub fn set_filter(&mut self, index: i32, address: Ipv4Addr) -> io::Result<()> {
        let qdisc = tc_message([index.cast_unsigned(), CLSACT_HANDLE, CLSACT_PARENT, 0], "clsact")?;
        match self.0.request(libc::RTM_NEWQDISC, NLM_F_CREATE | NLM_F_EXCL, &qdisc) {
            // Someone else's clsact or ingress qdisc serves as well.
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let program = bpf::frames_for(address, DROP, TRY_NEXT_FILTER);
        let length = u16::try_from(program.len()).map_err(io::Error::other)?;
        let code: Vec<u8> = program.into_iter().flat_map(bpf::Instruction::to_bytes).collect();
        let options = [
            attribute(TCA_BPF_OPS_LEN, length.to_ne_bytes()),
            attribute(TCA_BPF_OPS, code),
            attribute(TCA_BPF_FLAGS, DIRECT_ACTION.to_ne_bytes()),
        ];
        let options = attribute(libc::TCA_OPTIONS, encode(&[], &options)?);
        let request = encode(&filter_message(index, address)?, &[options])?;
        self.0.request(libc::RTM_NEWTFILTER, NLM_F_CREATE | NLM_F_REPLACE, &request).map(drop)
    }

    /// The qdisc stays, since others may have put filters on it.
    pub fn remove_filter(&mut self, index: i32, address: Ipv4Addr) -> io::Result<()> {
        // The filter, its qdisc or the interface is gone already.
        let gone = [libc::ENOENT, libc::EINVAL, libc::ENODEV].map(Some);
        match self.0.request(RTM_DELTFILTER, 0, &filter_message(index, address)?) {
            Err(error) if !gone.contains(&error.raw_os_error()) => Err(error),
            _ => Ok(()),
        }
    }
}

/// The address is the filter's handle, so that a later run finds the filter of an earlier one.
fn filter_message(index: i32, address: Ipv4Addr) -> io::Result<Vec<u8>> {
    tc_message([index.cast_unsigned(), address.to_bits(), INGRESS_HOOK, FIRST_FOR_ALL], "bpf")
}

/// A `struct tcmsg` of index, handle, parent and info.
fn tc_message(fields: [u32; 4], kind: &str) -> io::Result<Vec<u8>> {
    let no_family = [0; 4].into_iter();
    let header = no_family.chain(fields.into_iter().flat_map(u32::to_ne_bytes));
    encode(&header.collect::<Vec<_>>(), &[text_attribute(TCA_KIND, kind)])
}

/// A hint to look at an interface again.
pub enum Event {
    LinkChanged {
        index: i32,
        name: String,
    },
    FilterRemoved {
        index: i32,
    },
    /// The kernel had more to tell than the socket could hold.
    Missed,
}

pub struct Events(AsyncFd<Socket>);

impl Events {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // Setting every filter again after an overflow must not cause the next overflow.
        let wanted = [RTM_NEWLINK, RTM_DELLINK, RTM_DELQDISC, RTM_DELTFILTER];
        bpf::attach(&SockRef::from(&socket), &bpf::netlink_types(&wanted))?;
        socket.add_membership(libc::RTNLGRP_LINK)?;
        socket.add_membership(libc::RTNLGRP_TC)?;
        socket.set_non_blocking(true)?;
        // SAFETY: the socket owns its descriptor, and closes it only when dropped.
        #[allow(unsafe_code)]
        Ok(Self(unsafe { AsyncFd::register(socket) }?))
    }

    /// Cancel safe.
    pub async fn next(&self) -> Vec<Event> {
        let interest = Interest::READABLE | Interest::ERROR;
        match self.0.async_io(interest, |socket| socket.recv_from_full()).await {
            Ok((datagram, _)) => messages(&datagram)
                .filter_map(|message| event(message.message_type(), message.payload()))
                .collect(),
            Err(_) => {
                // Until the queue has been empty, the kernel drops more without saying so again.
                while self.0.get_ref().recv_from_full().is_ok() {}
                vec![Event::Missed]
            }
        }
    }
}

fn event(kind: u16, message: &[u8]) -> Option<Event> {
    match kind {
        RTM_NEWLINK | RTM_DELLINK => {
            Link::parse(message).map(|Link { index, name, .. }| Event::LinkChanged { index, name })
        }
        RTM_DELQDISC | RTM_DELTFILTER => {
            interface_index(message).map(|index| Event::FilterRemoved { index })
        }
        _ => None,
    }
}
