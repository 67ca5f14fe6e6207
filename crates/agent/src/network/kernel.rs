//! Interfaces, addresses and routes, over rtnetlink(7).

use std::{io, net::IpAddr};

use firstlight_model::Mac;
use firstlight_netlink::{
    Client, DefaultNla, LINK_HEADER_SIZE, NLM_F_CREATE, NLM_F_EXCL, attribute, encode, find,
    find_text, interface_index, text_attribute,
};
use ipnet::IpNet;

// From linux/if_link.h.
const IFLA_BOND_MODE: u16 = 1;
const IFLA_BOND_SLAVE_PERM_HWADDR: u16 = 4;

pub struct Link {
    pub index: i32,
    pub name: String,
    /// A NIC's own address, even while it wears its bond's. `None` for what is not a NIC.
    pub mac: Option<Mac>,
    pub master: Option<i32>,
    pub bond_mode: Option<u8>,
}

impl Link {
    fn parse(message: &[u8]) -> Option<Self> {
        let attributes = message.get(LINK_HEADER_SIZE..)?;
        let details = find(attributes, libc::IFLA_LINKINFO).unwrap_or_default();
        let of_bond = |kind, data, wanted| {
            find_text(details, kind).filter(|kind| kind == "bond")?;
            find(find(details, data)?, wanted)
        };
        let (member, member_data) = (libc::IFLA_INFO_SLAVE_KIND, libc::IFLA_INFO_SLAVE_DATA);
        let mac = of_bond(member, member_data, IFLA_BOND_SLAVE_PERM_HWADDR)
            .or_else(|| find(attributes, libc::IFLA_ADDRESS))
            .filter(|_| find(details, libc::IFLA_INFO_KIND).is_none());
        let master = find(attributes, libc::IFLA_MASTER).and_then(|bytes| bytes.try_into().ok());
        let mode = of_bond(libc::IFLA_INFO_KIND, libc::IFLA_INFO_DATA, IFLA_BOND_MODE);
        Some(Self {
            index: interface_index(message)?,
            name: find_text(attributes, libc::IFLA_IFNAME)?,
            mac: mac.and_then(|bytes| bytes.try_into().ok()).map(Mac),
            master: master.map(i32::from_ne_bytes),
            bond_mode: mode.and_then(|bytes| bytes.first().copied()),
        })
    }
}

pub struct Kernel(Client);

impl Kernel {
    pub fn open() -> io::Result<Self> {
        Client::open().map(Self)
    }

    pub fn links(&mut self) -> io::Result<Vec<Link>> {
        let messages = self.0.dump(libc::RTM_GETLINK, &[0; LINK_HEADER_SIZE])?;
        Ok(messages.iter().filter_map(|message| Link::parse(message)).collect())
    }

    /// Loading the driver makes a `bond0` of its own, so the mode is set in a second step.
    pub fn add_bond(&mut self, name: &str) -> io::Result<()> {
        let attributes = [text_attribute(libc::IFLA_IFNAME, name), bond_details(&[])?];
        self.add(libc::RTM_NEWLINK, &[0; LINK_HEADER_SIZE], &attributes)
    }

    /// The bond must be down, and have no members.
    pub fn set_bond_mode(&mut self, index: i32, mode: u8) -> io::Result<()> {
        self.change(index, None, &[bond_details(&[attribute(IFLA_BOND_MODE, [mode])])?])
    }

    pub fn set_up(&mut self, index: i32, is_up: bool) -> io::Result<()> {
        self.change(index, Some(is_up), &[])
    }

    pub fn rename(&mut self, index: i32, name: &str) -> io::Result<()> {
        self.change(index, None, &[text_attribute(libc::IFLA_IFNAME, name)])
    }

    pub fn set_master(&mut self, index: i32, master: i32) -> io::Result<()> {
        self.change(index, None, &[attribute(libc::IFLA_MASTER, master.to_ne_bytes())])
    }

    pub fn clear_addresses(&mut self, index: i32) -> io::Result<()> {
        let all = self.0.dump(libc::RTM_GETADDR, &[0; 8])?;
        // Last first, since the first address of a subnet takes the others with it.
        let mut own = all.iter().rev().filter(|address| interface_index(address) == Some(index));
        own.try_for_each(|address| self.0.request(libc::RTM_DELADDR, 0, address).map(drop))
    }

    pub fn add_address(&mut self, index: i32, net: IpNet) -> io::Result<()> {
        let (family, address) = wire_form(net.addr())?;
        let header = [[family, net.prefix_len(), 0, 0], index.to_ne_bytes()].concat();
        let mut attributes = vec![attribute(libc::IFA_LOCAL, address)];
        if let IpNet::V4(net) = net
            && net.prefix_len() < 31
        {
            attributes.push(attribute(libc::IFA_BROADCAST, net.broadcast().octets()));
        }
        self.add(libc::RTM_NEWADDR, &header, &attributes)
    }

    pub fn add_route(&mut self, index: i32, to: IpNet, gateway: IpAddr) -> io::Result<()> {
        let (family, destination) = wire_form(to.network())?;
        let kind = [libc::RT_TABLE_MAIN, libc::RTPROT_BOOT, 0, libc::RTN_UNICAST];
        let header = [[family, to.prefix_len(), 0, 0], kind, [0; 4]].concat();
        let attributes = [
            attribute(libc::RTA_DST, destination),
            attribute(libc::RTA_GATEWAY, wire_form(gateway)?.1),
            attribute(libc::RTA_OIF, index.to_ne_bytes()),
        ];
        self.add(libc::RTM_NEWROUTE, &header, &attributes)
    }

    /// Leaves what is there already.
    fn add(&mut self, kind: u16, header: &[u8], attributes: &[DefaultNla]) -> io::Result<()> {
        match self.0.request(kind, NLM_F_CREATE | NLM_F_EXCL, &encode(header, attributes)?) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            _ => Ok(()),
        }
    }

    fn change(&mut self, index: i32, up: Option<bool>, to: &[DefaultNla]) -> io::Result<()> {
        let [flags, changed] =
            [up == Some(true), up.is_some()].map(|bit| libc::IFF_UP * i32::from(bit));
        let header = [0, index, flags, changed].map(i32::to_ne_bytes).concat();
        self.0.request(libc::RTM_NEWLINK, 0, &encode(&header, to)?).map(drop)
    }
}

fn bond_details(options: &[DefaultNla]) -> io::Result<DefaultNla> {
    let kind = text_attribute(libc::IFLA_INFO_KIND, "bond");
    let options = attribute(libc::IFLA_INFO_DATA, encode(&[], options)?);
    Ok(attribute(libc::IFLA_LINKINFO, encode(&[], &[kind, options])?))
}

/// The address family, and the bytes.
fn wire_form(ip: IpAddr) -> io::Result<(u8, Vec<u8>)> {
    let (family, bytes) = match ip {
        IpAddr::V4(ip) => (libc::AF_INET, ip.octets().into()),
        IpAddr::V6(ip) => (libc::AF_INET6, ip.octets().into()),
    };
    Ok((family.try_into().map_err(io::Error::other)?, bytes))
}
