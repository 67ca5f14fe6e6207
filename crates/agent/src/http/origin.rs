//! Where a metadata service lives.

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket},
    str::FromStr,
    sync::mpsc,
    thread,
    time::Duration,
};

use ureq::http::Uri;

/// An `http` or `https` URL to which paths are added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BaseUrl(Uri);

impl BaseUrl {
    pub fn fixed(url: &'static str) -> Self {
        Self(Uri::from_static(url))
    }

    pub fn uri(&self) -> &Uri {
        &self.0
    }

    pub fn join(&self, path: &str) -> String {
        format!("{}{}{path}", self.origin(), self.0.path().trim_end_matches('/'))
    }

    /// This URL's path on `other`'s scheme and host.
    pub fn moved_to(&self, other: &Self) -> Self {
        other.join(self.0.path()).parse().unwrap_or_else(|_| other.clone())
    }

    pub fn without_ticket(&self) -> Option<Self> {
        let (before, _) = self.0.path().split_once("/t/")?;
        format!("{}{before}/", self.origin()).parse().ok()
    }

    /// The same for all URLs that reach one server. Google's name stands for the usual address.
    pub fn server(&self) -> String {
        self.origin().replace("//metadata.google.internal", "//169.254.169.254")
    }

    /// Whether the host means something only on this machine's own link, so that a proxy would
    /// reach another machine's service, or none.
    pub fn is_link_local(&self) -> bool {
        let host = self.host();
        match host.parse::<IpAddr>().map(|address| address.to_canonical()) {
            Ok(IpAddr::V4(address)) => address.is_link_local() || address.is_loopback(),
            // EC2 and GCE put their IPv6 services at unique local addresses.
            Ok(IpAddr::V6(address)) => {
                address.is_unicast_link_local()
                    || address.is_unique_local()
                    || address.is_loopback()
            }
            Err(_) => matches!(&*host, "metadata.google.internal" | "metaldata" | "localhost"),
        }
    }

    /// Whether the host is an address that the kernel has a route to, or a name that resolves in
    /// time. Nothing is sent to the host.
    pub fn is_locatable(&self, timeout: Duration) -> bool {
        let host = self.host();
        if let Ok(address) = host.parse() {
            return has_route_to(address);
        }
        // A lookup cannot be cancelled, so it runs on a thread that can be left behind.
        let (sender, receiver) = mpsc::channel();
        let look_up = move || _ = sender.send((host, 80).to_socket_addrs().is_ok());
        _ = thread::Builder::new().spawn(look_up);
        receiver.recv_timeout(timeout).unwrap_or(false)
    }

    fn host(&self) -> String {
        self.0.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase()
    }

    fn origin(&self) -> String {
        let authority = self.0.authority().map_or("", |authority| authority.as_str());
        format!("{}://{authority}", self.0.scheme_str().unwrap_or_default())
    }
}

/// Connecting a UDP socket only looks up the route.
fn has_route_to(address: IpAddr) -> bool {
    let any: IpAddr = match address {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    UdpSocket::bind((any, 0))
        .and_then(|socket| socket.connect(SocketAddr::new(address, 80)))
        .is_ok()
}

impl FromStr for BaseUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a URL such as http://192.0.2.1:8000";
        let uri: Uri = text.parse().map_err(|_| EXPECTED)?;
        let authority = uri.authority().ok_or(EXPECTED)?;
        if authority.as_str().contains('@') || uri.query().is_some() {
            return Err("the URL cannot have a user name or a query");
        }
        let has_bad_port = authority.port().is_none() && authority.as_str() != authority.host();
        match uri.scheme_str() {
            Some("http" | "https") if !authority.host().is_empty() && !has_bad_port => {
                Ok(Self(uri))
            }
            _ => Err(EXPECTED),
        }
    }
}

/// Leaves out the ticket, which is as good as a password.
impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(
            &self.without_ticket().map_or_else(|| self.join(""), |url| url.join("/t/TICKET")),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_is_sent_but_not_shown() {
        let url: BaseUrl = "http://192.0.2.1:8000/t/secret/".parse().unwrap();
        assert_eq!(url.join("/metadata"), "http://192.0.2.1:8000/t/secret/metadata");
        assert_eq!(url.to_string(), "http://192.0.2.1:8000/t/TICKET");
        let moved = url.moved_to(&"https://[2001:db8::1]".parse().unwrap());
        assert_eq!(moved.join("/userdata"), "https://[2001:db8::1]/t/secret/userdata");
    }

    #[test]
    fn what_is_not_a_base_url_is_refused() {
        for text in ["", "host:80", "/a", "ftp://a", "http://", "http://a:99999", "http://u:p@a"] {
            assert!(text.parse::<BaseUrl>().is_err(), "{text}");
        }
    }

    #[test]
    fn link_local_hosts_are_told_from_routed_ones() {
        let is_local = |host| format!("http://{host}").parse::<BaseUrl>().unwrap().is_link_local();
        assert!(
            ["169.254.42.42", "[fe80::1]", "[fd00:ec2::254]", "metaldata"]
                .into_iter()
                .all(is_local)
        );
        assert!(!["192.0.2.1", "[2001:db8::1]:80", "boot.example"].into_iter().any(is_local));
    }
}
