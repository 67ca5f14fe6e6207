//! Tells from a DHCP request what kind of firmware sent it.

use super::packet::{Options, Request, code};
use crate::{Firmware, Refusal};

/// Sub-options of option 175, by which iPXE lists what it was built with.
mod feature {
    pub const HTTP: u8 = 19;
    pub const BZIMAGE: u8 = 24;
    pub const EFI: u8 = 36;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    pub firmware: Firmware,
    pub agent: Agent,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agent {
    /// The firmware's own PXE, which loads iPXE by TFTP.
    Pxe,
    /// UEFI HTTP Boot, which loads it by URL.
    HttpBoot,
    /// An iPXE that cannot run our script, and so loads a fuller one.
    LimitedIpxe,
    Ipxe,
}

impl Client {
    /// `None` for an ordinary DHCP client.
    pub fn of(request: &Request) -> Option<Result<Self, Refusal>> {
        let options = &request.options;
        let architectures = architectures(options);
        let first = architectures.first()?;
        let Some((firmware, agent)) = architectures.iter().find_map(|number| known(*number)) else {
            return Some(Err(Refusal::new(format!("architecture {first} is not supported"))));
        };
        let features = options.nested(code::IPXE);
        let has = |feature| features.as_ref().is_some_and(|list| list.get(feature).is_some());
        // EFI builds start a kernel as an EFI program, and never report bzImage.
        let image = if firmware == Firmware::Bios { feature::BZIMAGE } else { feature::EFI };
        let class = options.get(code::USER_CLASS).unwrap_or_default();
        // Stock iPXE has the same class as a limited ROM, so going by class would load it forever.
        let agent = if class == b"pixiecore" || has(feature::HTTP) && has(image) {
            Agent::Ipxe
        } else if class == b"iPXE" || features.is_some() {
            Agent::LimitedIpxe
        } else {
            agent
        };
        let firmware = match (firmware, agent) {
            (Firmware::Bios, Agent::LimitedIpxe) => Firmware::BiosIpxe,
            _ => firmware,
        };
        Some(Ok(Self { firmware, agent }))
    }

    pub fn is_ipxe(self) -> bool {
        matches!(self.agent, Agent::Ipxe | Agent::LimitedIpxe)
    }
}

/// From option 93, or else from a vendor class such as `PXEClient:Arch:00007:UNDI:003016`.
fn architectures(options: &Options) -> Vec<u16> {
    let (listed, _) = options.get(code::ARCHITECTURE).unwrap_or_default().as_chunks();
    if !listed.is_empty() {
        return listed.iter().copied().map(u16::from_be_bytes).collect();
    }
    let class = String::from_utf8_lossy(options.get(code::VENDOR_CLASS).unwrap_or_default());
    let rest = ["PXEClient:Arch:", "HTTPClient:Arch:"].iter().find_map(|p| class.strip_prefix(p));
    rest.and_then(|rest| rest.get(..5)?.parse().ok()).into_iter().collect()
}

/// IANA's Processor Architecture Types.
fn known(architecture: u16) -> Option<(Firmware, Agent)> {
    Some(match architecture {
        0 => (Firmware::Bios, Agent::Pxe),
        6 => (Firmware::Efi32, Agent::Pxe),
        7 => (Firmware::Efi64, Agent::Pxe),
        9 => (Firmware::EfiBc, Agent::Pxe),
        11 => (Firmware::Arm64, Agent::Pxe),
        15 => (Firmware::Efi32, Agent::HttpBoot),
        16 => (Firmware::Efi64, Agent::HttpBoot),
        19 => (Firmware::Arm64, Agent::HttpBoot),
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::{super::packet::tests::discover, *};

    fn client(options: &[u8]) -> Option<Result<Client, Refusal>> {
        Client::of(&Request::parse(&discover(options)).unwrap())
    }

    #[test]
    fn firmware_is_told_by_architecture_and_ipxe_by_features() {
        use {Agent::*, Firmware::*};
        for (options, firmware, agent) in [
            (&b"\x5d\x04\0\x02\0\x07"[..], Efi64, Pxe),
            (b"\x5d\x02\0\0\x61\x00", Bios, Pxe),
            (b"\x5d\x02\0\0\x61\x10sixteen bytes id", Bios, Pxe),
            (b"\x5d\x02\0\0\xaf\x08\x13\x01\x01\x18\x01\x01\xb1\x05", Bios, Ipxe),
            (b"\x3c\x14PXEClient:Arch:00011", Arm64, Pxe),
            (b"\x3c\x15HTTPClient:Arch:00016", Efi64, HttpBoot),
            (b"\x5d\x02\0\0\x4d\x09pixiecore", Bios, Ipxe),
            (b"\x5d\x02\0\0\x4d\x04iPXE", BiosIpxe, LimitedIpxe),
            (b"\x5d\x02\0\0\xaf\x06\x13\x01\x01\x18\x01\x01", Bios, Ipxe),
            (b"\x5d\x02\0\0\xaf\x06\x13\x01\x01\x24\x01\x01", BiosIpxe, LimitedIpxe),
            (b"\x5d\x02\0\x07\xaf\x06\x13\x01\x01\x24\x01\x01", Efi64, Ipxe),
            (b"\x5d\x02\0\x07\xaf\x03\x24\x01\x01", Efi64, LimitedIpxe),
        ] {
            assert_eq!(client(options), Some(Ok(Client { firmware, agent })), "{options:?}");
        }
    }

    #[test]
    fn others_are_passed_over_or_refused_with_a_reason() {
        assert_eq!(client(b"\x3c\x08MSFT 5.0"), None);
        let reason = |options: &[u8]| client(options).unwrap().unwrap_err().to_string();
        assert_eq!(reason(b"\x5d\x02\0\x1b"), "architecture 27 is not supported");
    }
}
