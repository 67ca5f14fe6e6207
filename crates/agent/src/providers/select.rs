//! Turns the command line into the list of providers to try.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail};

use super::{
    Candidate, Provider, aws::Aws, digitalocean::DigitalOcean, disk, equinix::Equinix,
    fallback::Fallback, file::File, firstlight::Firstlight, gcp::Gcp, hetzner::Hetzner,
    metaldata::Metaldata, mmds::Mmds, openstack::OpenStack, scaleway::Scaleway, vmware::Vmware,
    vultr::Vultr,
};
use crate::http::{BaseUrl, Client, Settings};

pub const NAMES: &str = "aws, cdrom, cdrom=PATH, digitalocean, equinixmetal (or packet), \
    file=PATH, firstlight, firstlight=URL, gcp, hetzner, metaldata, mmds, openstack, scaleway, \
    vmware, vultr";

/// Local sources first. Then each cloud comes before the ones that it imitates: Firstlight,
/// Hetzner, Vultr and OpenStack all answer EC2's paths as well as their own.
const DEFAULT: [&str; 12] = [
    "cdrom",
    "vmware",
    "firstlight",
    "hetzner",
    "vultr",
    "digitalocean",
    "openstack",
    "aws",
    "gcp",
    "scaleway",
    "equinixmetal",
    "metaldata",
];
const LINK_LOCAL: &str = "http://169.254.169.254";
/// For a machine that has only IPv6.
const AWS_IPV6: &str = "http://[fd00:ec2::254]";
const SCALEWAY_IPV6: &str = "http://[fd00:42::42]";

/// The providers in `names`, or the default ones if there are no names.
pub fn select(
    names: &[String],
    endpoint: Option<&BaseUrl>,
    kernel_cmdline: &str,
    settings: &Settings,
) -> anyhow::Result<Vec<Candidate>> {
    let booted_from = kernel_parameter(kernel_cmdline, "firstlight.url");
    let is_guessing = names.is_empty() && booted_from.is_none();
    let names: Vec<&str> = match names {
        [] if is_guessing => DEFAULT.into(),
        // The machine has been told its server, so no cloud may stand in while that is down.
        [] => vec!["cdrom", "firstlight"],
        names => names.iter().map(String::as_str).collect(),
    };
    let has_aws = names.iter().any(|name| name.eq_ignore_ascii_case("aws"));

    let candidate = |argument: &&str| {
        let (name, value) =
            argument.split_once('=').map_or((*argument, None), |(n, v)| (n, Some(v)));
        let name = name.to_ascii_lowercase();
        let mut server = None;
        let mut client_at = |base: BaseUrl| {
            let base = endpoint.map_or_else(|| base.clone(), |endpoint| base.moved_to(endpoint));
            server = Some(base.server());
            Client::new(base, settings)
        };
        let mut client = |url| client_at(BaseUrl::fixed(url));
        let provider: Arc<dyn Provider> = match (name.as_str(), value) {
            ("cdrom" | "file" | "firstlight", Some("")) => bail!("`{argument}` needs a value"),
            ("aws", None) => {
                with_fallback(client(LINK_LOCAL), AWS_IPV6, endpoint, settings, Aws::new)
            }
            ("cdrom", None) => Arc::new(disk::AnyDisk { timeout: settings.probe_timeout }),
            ("cdrom", Some(path)) => Arc::new(disk::OneDisk(path.into())),
            ("digitalocean", None) => Arc::new(DigitalOcean(client(LINK_LOCAL))),
            ("equinixmetal" | "packet", None) => Arc::new(Equinix {
                client: client("https://metadata.packet.net"),
                settings: settings.clone(),
                endpoint: endpoint.cloned(),
            }),
            ("file", Some(path)) => Arc::new(File(path.into())),
            ("firstlight", _) => {
                let url = value.or(booted_from).unwrap_or(LINK_LOCAL).parse();
                let origin = if value.is_some() { "firstlight=" } else { "firstlight.url=" };
                let url = url.map_err(|error| anyhow!("{error}")).context(origin)?;
                Arc::new(Firstlight::new(client_at(url), settings, is_guessing))
            }
            ("gcp", None) => with_fallback(
                client("http://metadata.google.internal"),
                LINK_LOCAL,
                endpoint,
                settings,
                Gcp::new,
            ),
            ("hetzner", None) => Arc::new(Hetzner(client(LINK_LOCAL))),
            ("metaldata", None) => Arc::new(Metaldata(client("http://metaldata"))),
            ("mmds", None) => Arc::new(Mmds::new(client(LINK_LOCAL))),
            ("openstack", None) => Arc::new(OpenStack::new(client(LINK_LOCAL), has_aws)),
            ("scaleway", None) => with_fallback(
                client("http://169.254.42.42"),
                SCALEWAY_IPV6,
                endpoint,
                settings,
                Scaleway::new,
            ),
            ("vmware", None) => Arc::new(Vmware),
            ("vultr", None) => Arc::new(Vultr(client(LINK_LOCAL))),
            (_, None) => bail!("unknown provider `{name}`; the providers are {NAMES}"),
            (_, Some(_)) => bail!("unknown provider `{name}=`; the providers are {NAMES}"),
        };
        Ok(Candidate { name, server, provider })
    };
    names.iter().map(candidate).collect()
}

/// A provider that asks `usual`, or else the `second` address, unless the user gave an endpoint.
fn with_fallback<P: Provider + 'static>(
    usual: Client,
    second: &'static str,
    endpoint: Option<&BaseUrl>,
    settings: &Settings,
    provider: fn(Client) -> P,
) -> Arc<dyn Provider> {
    if endpoint.is_some() {
        return Arc::new(provider(usual));
    }
    Arc::new(Fallback::new([usual.base().clone(), BaseUrl::fixed(second)], settings, provider))
}

/// The last value of a parameter, before any `--`. The kernel lets quotes surround the value or
/// the whole parameter.
fn kernel_parameter<'a>(cmdline: &'a str, name: &str) -> Option<&'a str> {
    let mut is_quoted = false;
    let words = cmdline.split(|character: char| {
        is_quoted ^= character == '"';
        character.is_whitespace() && !is_quoted
    });
    words
        .take_while(|word| *word != "--")
        .filter_map(|word| word.trim_start_matches('"').strip_prefix(name)?.strip_prefix('='))
        .map(|value| value.trim_matches('"'))
        .last()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernel_cmdline_is_read_as_the_kernel_does() {
        for (cmdline, expected) in [
            ("ro a.url=http://a/t/x=\n", Some("http://a/t/x=")),
            ("a.url=old a.url=\"new\"", Some("new")),
            ("\"a.url=whole\" quiet", Some("whole")),
            ("other=\"x a.url=inner\" aa.url=b a.urls=c -- a.url=init", None),
        ] {
            assert_eq!(kernel_parameter(cmdline, "a.url"), expected, "{cmdline}");
        }
    }
}
