//! The device that smoltcp sees: at most one IP packet in, and frames out to one MAC.

use smoltcp::{
    phy::{self, Checksum, DeviceCapabilities, Medium},
    time::Instant,
    wire::{ETHERNET_HEADER_LEN, EthernetAddress, EthernetProtocol, Ipv4Packet},
};

use super::frame;

/// Larger packets would save little, and a guest's MTU may be smaller than its tap's.
pub const MAX_MTU: usize = 1500;

/// Takes a finished frame.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8]);

pub struct Device<'a> {
    pub inbound: Option<&'a [u8]>,
    pub mac: EthernetAddress,
    pub mtu: usize,
    pub hop_limit: u8,
    pub send: Sink<'a>,
}

pub struct Received<'a>(&'a [u8]);

impl<'a> phy::Device for Device<'a> {
    type RxToken<'t>
        = Received<'a>
    where
        Self: 't;
    type TxToken<'t>
        = &'t mut Self
    where
        Self: 't;

    fn receive(&mut self, _: Instant) -> Option<(Received<'a>, &mut Self)> {
        Some((Received(self.inbound.take()?), self))
    }

    fn transmit(&mut self, _: Instant) -> Option<&mut Self> {
        Some(self)
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = self.mtu;
        capabilities.checksum.ipv4 = Checksum::None;
        capabilities.checksum.tcp = Checksum::Tx;
        capabilities
    }
}

impl phy::RxToken for Received<'_> {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(self.0)
    }
}

impl phy::TxToken for &mut Device<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, length: usize, write: F) -> R {
        let mut buffer = [0; ETHERNET_HEADER_LEN + MAX_MTU];
        let frame = &mut buffer[..ETHERNET_HEADER_LEN + length];
        let packet = frame::address_to(frame, self.mac, EthernetProtocol::Ipv4);
        let result = write(packet);
        // smoltcp's own setting misses resets and immediate ACKs.
        let mut packet = Ipv4Packet::new_unchecked(packet);
        packet.set_hop_limit(self.hop_limit);
        packet.fill_checksum();
        (self.send)(frame);
        result
    }
}
