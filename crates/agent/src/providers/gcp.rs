//! Google Compute Engine's metadata server.

use jiff::Timestamp;

use super::{Provider, aws, documents};
use crate::{
    http::{Client, Tokens},
    source::{Miss, Source},
};

const ROOT: &str = "/computeMetadata/v1";

pub struct Gcp(Client);

impl Gcp {
    /// Google issues no tokens, but a Firstlight server may demand one.
    pub fn new(client: Client) -> Self {
        Self(with_flavor(client).with_tokens(Tokens::IMDS))
    }

    fn attribute(&self, scope: &str, name: &str) -> Result<Option<String>, Miss> {
        self.0.get_text(&format!("{ROOT}/{scope}/attributes/{name}"))
    }

    /// The attributes that hold this instance's keys. `sshKeys` is the older name, and on an
    /// instance it also blocks the project's keys, as in Google's agent:
    /// <https://github.com/GoogleCloudPlatform/guest-agent/blob/main/metadata/metadata.go>
    fn key_lists(&self) -> Result<Vec<String>, Miss> {
        let older = self.attribute("instance", "sshKeys")?.filter(|list| !list.is_empty());
        let block = self.attribute("instance", "block-project-ssh-keys")?;
        let blocks_project = older.is_some() || block.as_deref().is_some_and(is_true);

        let mut lists = Vec::from_iter(older);
        lists.extend(self.attribute("instance", "ssh-keys")?);
        if !blocks_project {
            lists.extend(self.attribute("project", "ssh-keys")?);
            lists.extend(self.attribute("project", "sshKeys")?);
        }
        Ok(lists)
    }

    /// cloud-init reads `user-data`, and LinuxKit's manual names `userdata`.
    fn userdata(&self) -> Result<Option<Vec<u8>>, Miss> {
        let Some(userdata) = self.0.get(&format!("{ROOT}/instance/attributes/user-data"))? else {
            return self.0.get(&format!("{ROOT}/instance/attributes/userdata"));
        };
        match self.attribute("instance", "user-data-encoding")?.as_deref().map(str::trim) {
            Some("base64") => firstlight_model::decode_base64(&String::from_utf8_lossy(&userdata))
                .map(Some)
                .ok_or_else(|| Miss::broken("the attribute user-data", "not valid base64")),
            _ => Ok(Some(userdata)),
        }
    }
}

impl Provider for Gcp {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new("GCP");
        source.set("hostname", Some(self.0.probe(&format!("{ROOT}/instance/hostname"))?));

        let lists = self.key_lists()?;
        let now = Timestamp::now();
        let lines = lists.iter().flat_map(|list| list.lines());
        if !lists.is_empty() {
            source.set_keys_verbatim(lines.filter_map(|line| current_key(line, now)));
        }

        source.userdata = self.userdata()?;
        Ok(source)
    }

    fn wait_for_change(&self, seen: Option<&str>) -> Result<Option<String>, Miss> {
        wait_for_any_change(&self.0, seen)
    }

    fn phone_home(&self, _: &Source) -> Result<bool, Miss> {
        aws::phone_home_if_firstlight(&self.0)
    }
}

pub fn with_flavor(client: Client) -> Client {
    client.with_header("Metadata-Flavor", "Google")
}

pub fn wait_for_any_change(client: &Client, seen: Option<&str>) -> Result<Option<String>, Miss> {
    client.wait_for_change(&format!("{ROOT}/?recursive=true&"), seen)
}

/// Google's agent reads a switch with Go's `strconv.ParseBool`.
fn is_true(value: &str) -> bool {
    matches!(value.trim().to_ascii_lowercase().as_str(), "true" | "t" | "1")
}

/// The key in a `user:key` line. Google's console adds keys that are meant to last minutes, and
/// leaves it to the guest to heed the `expireOn` in their comment.
fn current_key(line: &str, now: Timestamp) -> Option<&str> {
    let (_user, key) = line.split_once(':')?;
    let Some((_, details)) = key.split_once(" google-ssh ") else { return Some(key) };
    let details = documents::json_object(details.as_bytes()).ok()?;
    match documents::text_of(&details, &["expireOn"]) {
        Some(expiry) => (now < expiry.parse().ok()?).then_some(key),
        None => Some(key),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_temporary_key_counts_until_it_expires() {
        let key =
            r#"ssh-rsa AAAA google-ssh {"userName":"a@b","expireOn":"2030-01-01T00:00:00+0000"}"#;
        let line = format!("ops:{key}");
        assert_eq!(current_key(&line, "2029-12-31T23:59:59Z".parse().unwrap()), Some(key));
        assert_eq!(current_key(&line, "2030-01-01T00:00:00Z".parse().unwrap()), None);
        assert_eq!(current_key("ops:ssh-rsa AAAA a:b", Timestamp::MAX), Some("ssh-rsa AAAA a:b"));
    }
}
