//! Says how to log in to a machine that has come up.

use reqwest::Method;

use super::order::Install;
use crate::{
    client::Client,
    inventory::Host,
    terminal::{note, print_line},
};

/// A part of an image's name, and the user that its cloud-init gives the SSH keys to.
const USERS: [(&str, &str); 10] = [
    ("debian", "debian"),
    ("ubuntu", "ubuntu"),
    ("server-cloudimg", "ubuntu"),
    ("rocky", "rocky"),
    ("almalinux", "almalinux"),
    ("fedora", "fedora"),
    ("centos", "cloud-user"),
    ("opensuse", "opensuse"),
    ("arch-linux", "arch"),
    ("alpine", "alpine"),
];

pub async fn print(
    client: &Client,
    install: &Install,
    user: Option<&str>,
    has_server: bool,
) -> anyhow::Result<()> {
    let host: Host = client.json(client.request(Method::GET, &["instances", &install.id])).await?;
    let user = user.or_else(|| default_user(&install.image)).unwrap_or("USER");
    let place = host.addresses().first().map_or_else(|| install.label(), ToString::to_string);
    note("");
    print_line(format!("ssh {user}@{place}"))?;
    let Some(key) = host.keys().into_iter().next() else {
        note("It has reported no host key, so check its fingerprint on its console.");
        return Ok(());
    };
    print_line(format!("# host key: {} {}", key.kind(), key.fingerprint()))?;
    match host.known_hosts_lines().first() {
        // Afterwards there is no server to ask for it.
        Some(line) if !has_server => print_line(format!("# for known_hosts: {line}")),
        _ => Ok(()),
    }
}

/// The file's own name counts first, since a mirror's may be any distribution's.
fn default_user(image: &str) -> Option<&'static str> {
    let image = image.to_ascii_lowercase();
    let user_in =
        |part: &str| USERS.iter().find(|(name, _)| part.contains(name)).map(|(_, user)| *user);
    image.rsplit('/').find_map(user_in)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_user_is_told_by_the_images_own_name_first() {
        for (image, user) in [
            ("https://mirror.debian.example/Rocky-9-GenericCloud.qcow2", Some("rocky")),
            ("/srv/noble-server-cloudimg-amd64.img", Some("ubuntu")),
            ("/srv/debian/disk.raw", Some("debian")),
            ("/srv/golden.raw", None),
        ] {
            assert_eq!(default_user(image), user, "{image}");
        }
    }
}
