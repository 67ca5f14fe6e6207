//! Whom a request comes from, when a proxy has passed it on.

use std::net::IpAddr;

use http::{HeaderMap, HeaderName, header};

use crate::config::Guests;

const FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");
/// A proxy leaves one of these on what it passes on.
pub(crate) const RELAY_HEADERS: [HeaderName; 3] = [FORWARDED_FOR, REAL_IP, header::FORWARDED];

pub(crate) fn is_relayed(headers: &HeaderMap) -> bool {
    RELAY_HEADERS.iter().any(|name| headers.contains_key(name))
}

impl Guests {
    pub(crate) fn trusts(&self, ip: IpAddr) -> bool {
        self.trusted_proxies.iter().any(|proxies| proxies.contains(ip))
    }

    /// The address that a request comes from. `None` if a proxy speaks for someone, and we cannot
    /// tell whom: that caller must not be taken for the proxy.
    pub(crate) fn caller(&self, peer: IpAddr, headers: &HeaderMap) -> Option<IpAddr> {
        let names_a_caller = headers.contains_key(FORWARDED_FOR) || headers.contains_key(REAL_IP);
        if names_a_caller && self.trusts(peer) { self.claimed_caller(headers) } else { Some(peer) }
    }

    /// The caller that the headers name, whoever wrote them.
    pub(crate) fn claimed_caller(&self, headers: &HeaderMap) -> Option<IpAddr> {
        let parse = |bytes: &[u8]| {
            Some(str::from_utf8(bytes).ok()?.trim().parse::<IpAddr>().ok()?.to_canonical())
        };
        let lines = headers.get_all(FORWARDED_FOR).iter().rev();
        let mut nearest = None;
        for entry in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
            nearest = parse(entry);
            if !nearest.is_some_and(|ip| self.trusts(ip)) {
                break;
            }
        }
        nearest.or_else(|| parse(headers.get_all(REAL_IP).iter().next_back()?.as_bytes()))
    }
}
