//! Sets the kernel's host name from the file `hostname`.

use anyhow::{Context, ensure};

use crate::{log, tree::Directory};

const MAX_BYTES: usize = 64;

/// Reads the file rather than the source, since userdata, or an earlier service, may supply it.
pub fn set_from(root: &Directory) -> anyhow::Result<()> {
    let file = root.read("hostname", 4096).context("cannot read `hostname`")?;
    let text = String::from_utf8_lossy(file.as_ref().map_or(&[], |(content, _)| content));
    let name = kernel_name(&text)?;
    if name.is_empty() || rustix::system::uname().nodename().to_bytes() == name.as_bytes() {
        return Ok(());
    }
    rustix::system::sethostname(name.as_bytes())
        .context("cannot set the hostname; run as root, or pass --no-hostname")?;
    log::info(format_args!("Set hostname to: {name}"));
    Ok(())
}

/// A name that the kernel has no room for is cut at its first dot, and then to fit.
fn kernel_name(text: &str) -> anyhow::Result<&str> {
    let name = text.trim_start_matches('\u{feff}').trim();
    let is_plain = !name.contains(|c: char| c.is_whitespace() || c.is_control());
    ensure!(is_plain, "the hostname `{name:.80}` holds a space or a control character");
    let name = match name.split_once('.') {
        Some((first, _)) if name.len() > MAX_BYTES => first,
        _ => name,
    };
    Ok(&name[..name.floor_char_boundary(MAX_BYTES)])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_trimmed_and_made_to_fit() {
        let long = "x".repeat(70);
        assert_eq!(kernel_name("\u{feff}web-1.example\r\n").unwrap(), "web-1.example");
        assert_eq!(kernel_name(&format!("web-1.{long}")).unwrap(), "web-1");
        assert_eq!(kernel_name(&format!("{long}.example")).unwrap(), &long[..64]);
        assert!(kernel_name("one\ntwo").is_err());
    }
}
