//! The one question that every stage of a boot asks: may this machine boot, and what?

use std::{
    fmt,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
    time::Duration,
};

use firstlight_model::Mac;
use futures_util::future::BoxFuture;
use http::HeaderMap;
use ipnet::Ipv4Net;

use crate::{NoLease, Plan, Segment};

pub type Verdict<'a, T> = BoxFuture<'a, Result<T, Refusal>>;

/// Decides what machines boot. Calls run concurrently, so a slow answer holds up only its machine.
pub trait Booter: Send + Sync + 'static {
    /// What the machine boots. Asked when it fetches its script, from `host`: our name and port.
    fn plan<'a>(&'a self, query: Query, host: &'a str) -> Verdict<'a, Arc<Plan>>;

    /// As [`Self::plan`], for a booter that also judges the request's headers.
    fn plan_for_request<'a>(
        &'a self,
        query: Query,
        host: &'a str,
        _headers: &'a HeaderMap,
    ) -> Verdict<'a, Arc<Plan>> {
        self.plan(query, host)
    }

    /// Whether the machine may go on. Asked at every other stage but [`Stage::File`].
    fn admit(&self, query: Query) -> Verdict<'_, ()>;

    /// The address reserved for `mac`, whether or not it may netboot. `link` is an address on the
    /// machine's segment: its relay's, its own, or else ours.
    fn lease(&self, mac: Mac, link: Ipv4Addr) -> Verdict<'_, Lease> {
        Box::pin(async move { Err(Refusal::new(format!("{mac} has no address near {link}"))) })
    }

    /// As [`Self::lease`], for a booter that tells segments apart. The DHCP server calls this one.
    fn lease_on<'a>(
        &'a self,
        mac: Mac,
        segment: &'a Segment,
    ) -> BoxFuture<'a, Result<Lease, NoLease>> {
        Box::pin(async move { Ok(self.lease(mac, segment.link()).await?) })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Query {
    pub mac: Mac,
    /// Known at every stage up to the script.
    pub arch: Option<Arch>,
    pub stage: Stage,
    /// Where the request came from. A machine that is still asking for an address has none.
    pub caller: Option<IpAddr>,
}

/// The stages of a boot, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Stage {
    /// Port 67.
    Dhcp,
    /// Port 4011, where firmware asks again once it has an address.
    BootServer,
    /// The iPXE binary, by TFTP or HTTP.
    Loader,
    Script,
    Kernel,
    Initrd,
    /// iPXE has every file, and is about to start the kernel.
    Booting,
    /// A file that the cmdline names. The booted system fetches it, perhaps after its netboot has
    /// been turned off.
    File,
}

impl fmt::Display for Stage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Dhcp => "dhcp",
            Self::BootServer => "pxe",
            Self::Loader => "loader",
            Self::Script => "script",
            Self::Kernel => "kernel",
            Self::Initrd => "initrd",
            Self::File => "file",
            Self::Booting => "booting",
        })
    }
}

/// The firmware's instruction set, numbered as in `/_/ipxe?arch=`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arch {
    /// A BIOS or 32-bit UEFI. The processor under it is most often a 64-bit one.
    Ia32 = 0,
    X64 = 1,
    Arm64 = 2,
}

impl Arch {
    /// Takes Pixiecore's numbers, and the values of iPXE's `${buildarch}`.
    pub fn parse(text: &str) -> Option<Self> {
        match text.to_ascii_lowercase().as_str() {
            "0" | "i386" => Some(Self::Ia32),
            "1" | "x86_64" | "amd64" => Some(Self::X64),
            "2" | "arm64" | "aarch64" => Some(Self::Arm64),
            _ => None,
        }
    }
}

/// Why a machine gets no answer. The operator reads it; the machine is never told.
#[derive(Clone, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

impl Refusal {
    pub fn new(reason: impl fmt::Display) -> Self {
        Self(reason.to_string())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Lease {
    /// The machine's address, with the prefix length of its subnet.
    pub address: Ipv4Net,
    pub gateway: Option<Ipv4Addr>,
    pub dns: Vec<Ipv4Addr>,
    pub hostname: Option<String>,
    pub duration: Duration,
}
