//! VMware's guestinfo variables.

use std::{
    io::ErrorKind,
    process::{Command, Stdio},
};

use flate2::read::MultiGzDecoder;

use super::{Provider, documents};
use crate::source::{Miss, Source, read_bounded, too_large};

pub struct Vmware;

impl Provider for Vmware {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new("VMWARE");
        source.userdata = document("guestinfo.userdata")?;
        let metadata = document("guestinfo.metadata")?;
        // The variable may hold anything, so text that is not cloud-init's is no failure.
        if let Some(metadata) = &metadata
            && let Err(error) = documents::read_nocloud(metadata, &mut source)
        {
            source.notes.push(format!("guestinfo.metadata gives no hostname or keys: {error}"));
        }
        source.set("metadata", metadata);
        if source.userdata.is_none() && source.files.is_empty() {
            return Err(Miss::Absent("guestinfo has neither metadata nor userdata".to_owned()));
        }
        source.set("vendordata", document("guestinfo.vendordata")?);
        Ok(source)
    }
}

fn document(key: &str) -> Result<Option<Vec<u8>>, Miss> {
    // A variable cannot be unset from the guest, so cloud-init blanks it with `---`.
    let is_set = |value: &Vec<u8>| !matches!(value.trim_ascii(), b"" | b"---");
    let Some(value) = variable(key)?.filter(is_set) else { return Ok(None) };
    let encoding = variable(&format!("{key}.encoding"))?.unwrap_or_default();
    decode(key, value, &encoding).map(Some)
}

fn decode(key: &str, value: Vec<u8>, encoding: &[u8]) -> Result<Vec<u8>, Miss> {
    let base64 = || {
        firstlight_model::decode_base64(&String::from_utf8_lossy(&value))
            .ok_or_else(|| Miss::broken(key, "not valid base64"))
    };
    match String::from_utf8_lossy(encoding).trim().to_ascii_lowercase().as_str() {
        "" => Ok(value.strip_suffix(b"\n").unwrap_or(&value).to_vec()),
        "base64" | "b64" => base64(),
        "gzip+base64" | "gz+b64" => read_bounded(MultiGzDecoder::new(&base64()?[..]))
            .map_err(|error| Miss::broken(key, error))?
            .ok_or_else(|| too_large(key)),
        other => Err(Miss::Broken(format!(
            "{key}.encoding is `{other}`; use base64 or gzip+base64, or leave it unset"
        ))),
    }
}

/// open-vm-tools goes first where it is installed, since it also works on Arm and under kernel
/// lockdown.
fn variable(key: &str) -> Result<Option<Vec<u8>>, Miss> {
    let mut tool = Command::new("vmware-rpctool");
    match tool.arg(format!("info-get {key}")).stdin(Stdio::null()).output() {
        Ok(output) => Ok(output.status.success().then_some(output.stdout)),
        Err(error) if error.kind() == ErrorKind::NotFound => ask_hypervisor(key),
        Err(error) => Err(Miss::Absent(format!("cannot run vmware-rpctool: {error}"))),
    }
}

/// The backdoor is an I/O port, and touching it on another hypervisor kills the process.
#[cfg(target_arch = "x86_64")]
fn ask_hypervisor(key: &str) -> Result<Option<Vec<u8>>, Miss> {
    if !vmw_backdoor::is_vmware_cpu() {
        return Err(Miss::Absent("this is not a VMware machine".to_owned()));
    }
    // VMware answers unprivileged code too, unless its owner has restricted that.
    vmw_backdoor::probe_backdoor_privileged()
        .or_else(|_| vmw_backdoor::probe_backdoor())
        .and_then(|mut backdoor| backdoor.open_enhanced_chan()?.get_guestinfo(key.as_bytes()))
        .map_err(|error| Miss::Absent(format!("cannot read {key}: {error}")))
}

#[cfg(not(target_arch = "x86_64"))]
fn ask_hypervisor(_key: &str) -> Result<Option<Vec<u8>>, Miss> {
    Err(Miss::Absent("vmware-rpctool is not installed".to_owned()))
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use base64::prelude::*;
    use flate2::{Compression, write::GzEncoder};

    use super::*;
    use crate::source::MAX_SIZE;

    #[test]
    fn a_value_that_inflates_beyond_the_limit_is_refused() {
        let mut member = GzEncoder::new(Vec::new(), Compression::fast());
        member.write_all(&vec![0; MAX_SIZE / 16]).unwrap();
        let value = BASE64_STANDARD.encode(member.finish().unwrap().repeat(17));
        assert_eq!(decode("key", value.into(), b"gzip+base64"), Err(too_large("key")));
    }

    #[test]
    fn an_unknown_encoding_is_named() {
        let miss = decode("key", b"x".to_vec(), b"rot13").unwrap_err();
        assert!(miss.to_string().starts_with("key.encoding is `rot13`"));
    }
}
