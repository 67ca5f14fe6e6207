//! Sets the kernel's host name from the file `hostname`.

use anyhow::{Context, ensure};

use crate::{log, tree::Directory};

const MAX_BYTES: usize = 64;

/// Reads the file rather than the source, since userdata, or an earlier service, may supply it.
pub fn set_from(root: &Directory) -> anyhow::Result<()> {
    let file = root.read("hostname", 4096).context("cannot read `hostname`")?;
    let content = file.map(|(content, _)| content).unwrap_or_default();
    let text = String::from_utf8_lossy(without_other_domains(&content));
    let name = kernel_name(&text)?;
    if name.is_empty() || rustix::system::uname().nodename().to_bytes() == name.as_bytes() {
        return Ok(());
    }
    rustix::system::sethostname(name.as_bytes())
        .context("cannot set the hostname; run as root, or pass --no-hostname")?;
    log::info(format_args!("Set hostname to: {name}"));
    Ok(())
}

/// EC2 appends the whole domain name option of a VPC's DHCP to the host's name, and that option may
/// list several domains: `ip-10-0-0-1.a.example b.example`. Any other text is left as it is.
pub fn without_other_domains(name: &[u8]) -> &[u8] {
    let mut words = name.trim_ascii().split(|byte| matches!(byte, b' ' | b','));
    match (words.next(), words.next()) {
        (Some(first), Some(_)) if first.contains(&b'.') => first,
        _ => name,
    }
}

/// A name that the kernel has no room for is cut at its first dot, and then to fit.
fn kernel_name(text: &str) -> anyhow::Result<&str> {
    let name = text.trim_start_matches('\u{feff}').trim();
    let is_plain =
        !name.contains(|c: char| c.is_whitespace() || firstlight_model::controls::is_control(c));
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
        assert!(kernel_name("one\u{202e}two").is_err());
    }

    #[test]
    fn only_a_list_of_domains_is_cut() {
        for name in ["h.a.example b.example", "h.a.example  b c\n", "h.a.example,b.example"] {
            assert_eq!(without_other_domains(name.as_bytes()), b"h.a.example");
        }
        for name in ["h.a.example\n", "my laptop", ""] {
            assert_eq!(without_other_domains(name.as_bytes()), name.as_bytes());
        }
    }
}
