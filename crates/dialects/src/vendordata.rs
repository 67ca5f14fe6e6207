//! Vendor-data that has cloud-init phone home, and keeps whatever the user's own does.

use std::{borrow::Cow, io::Read};

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, prelude::BASE64_STANDARD};
use firstlight_model::Instance;
use flate2::read::MultiGzDecoder;
use serde_json::json;

/// The longest line that MIME allows in base64, in bytes before encoding.
const MIME_LINE: usize = 57;
const GZIP_MAGIC: &[u8] = b"\x1f\x8b";

/// A document that unpacks to more is left for the guest to unpack.
const MAX_UNPACKED: u64 = 16 << 20;

/// cloud-init takes a document for MIME if it finds the header this near to its start.
const MIME_SEARCH: usize = 4096;

/// The part of the work that does not depend on the URL, and takes as long as the documents are.
pub struct PhoneHome {
    /// cloud-init has room for one `phone_home`. If the user has taken it, a script does ours.
    needs_script: bool,
    /// The user's vendor-data as a MIME part, if there is any.
    their_part: Option<Vec<u8>>,
    boundary: String,
    sends_host_keys: bool,
}

/// `url` is where the guest is to POST once it is up.
pub fn with_phone_home(instance: &Instance, url: &str) -> Vec<u8> {
    PhoneHome::of(instance).vendordata(url)
}

impl PhoneHome {
    /// Unpacks and searches the instance's userdata and vendor-data.
    pub fn of(instance: &Instance) -> Self {
        let [theirs, userdata] = [&instance.vendordata, &instance.userdata]
            .map(|document| unpacked(document.as_deref().unwrap_or_default()));
        Self {
            needs_script: contains(&theirs, b"phone_home") || contains(&userdata, b"phone_home"),
            their_part: (!theirs.is_empty()).then(|| part(&theirs).into_owned()),
            // No document holds its own digest.
            boundary: BASE64_STANDARD.encode(&digest(&SHA256, &theirs).as_ref()[..18]),
            sends_host_keys: false,
        }
    }

    /// Has the guest send its public SSH host keys too.
    #[must_use]
    pub fn with_host_keys(self) -> Self {
        Self { sends_host_keys: true, ..self }
    }

    /// About how many bytes this holds, and [`Self::vendordata`] copies.
    pub fn heap_size(&self) -> usize {
        self.their_part.as_ref().map_or(0, Vec::len) + self.boundary.len()
    }

    /// `url` is where the guest is to POST once it is up.
    pub fn vendordata(&self, url: &str) -> Vec<u8> {
        let ours = if self.needs_script { self.script(url) } else { self.cloud_config(url) };
        let Some(their_part) = &self.their_part else { return ours.into() };
        let boundary = &self.boundary;
        let mut out = Vec::from(format!(
            "MIME-Version: 1.0\nContent-Type: multipart/mixed; boundary=\"{boundary}\"\n"
        ));
        for part in [&*part(ours.as_bytes()), their_part] {
            out.extend(format!("\n--{boundary}\n").bytes());
            out.extend_from_slice(part);
        }
        out.extend(format!("\n--{boundary}--\n").bytes());
        out
    }

    fn script(&self, url: &str) -> String {
        let url = url.replace('\'', "%27");
        let body =
            if self.sends_host_keys { "\"$(cat /etc/ssh/ssh_host_*_key.pub)\"" } else { "''" };
        format!(
            "#!/bin/sh\ncurl -fsS --retry 10 -d {body} '{url}' || wget -qO- --post-data {body} '{url}'\n"
        )
    }

    fn cloud_config(&self, url: &str) -> String {
        let url = json!(url);
        let keys =
            if self.sends_host_keys { ", pub_key_ed25519, pub_key_ecdsa, pub_key_rsa" } else { "" };
        format!(
            "#cloud-config\nphone_home:\n  url: {url}\n  post: [instance_id{keys}]\n  tries: 20\n"
        )
    }
}

/// cloud-init tells what a `text/plain` part is from its first line.
fn part(document: &[u8]) -> Cow<'_, [u8]> {
    let start = document[..document.len().min(MIME_SEARCH)].to_ascii_lowercase();
    if contains(&start, b"mime-version:") {
        document.into()
    } else if document.is_ascii() {
        [b"Content-Type: text/plain\n\n", document].concat().into()
    } else {
        base64_part(document).into_bytes().into()
    }
}

/// Headers and a body, which carry any bytes unharmed through Python's MIME parser.
pub(crate) fn base64_part(bytes: &[u8]) -> String {
    let kind = if bytes.starts_with(GZIP_MAGIC) { "application/gzip" } else { "text/plain" };
    let lines: String =
        bytes.chunks(MIME_LINE).map(|line| BASE64_STANDARD.encode(line) + "\n").collect();
    format!("Content-Type: {kind}\nContent-Transfer-Encoding: base64\n\n{lines}")
}

/// cloud-init would unpack a gzip part itself, but would not look for further parts in it.
fn unpacked(document: &[u8]) -> Cow<'_, [u8]> {
    let mut plain = Vec::new();
    let mut reader = MultiGzDecoder::new(document).take(MAX_UNPACKED);
    let is_whole = document.starts_with(GZIP_MAGIC)
        && reader.read_to_end(&mut plain).is_ok()
        && reader.limit() > 0;
    if is_whole { plain.into() } else { document.into() }
}

fn contains(document: &[u8], text: &[u8]) -> bool {
    document.windows(text.len()).any(|window| window == text)
}
