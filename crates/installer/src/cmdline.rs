//! The kernel's cmdline: <https://docs.kernel.org/admin-guide/kernel-parameters.html>.

use anyhow::{Context, ensure};
use firstlight_model::{Mac, install::URL_ARGUMENT};

/// Keys and values, in order.
#[derive(Clone)]
pub struct Cmdline(Vec<(String, String)>);

impl Cmdline {
    /// Double quotes keep spaces in a word, as they do for the kernel.
    pub fn parse(text: &str) -> Self {
        let mut is_quoted = false;
        let words = text.split(|character: char| {
            is_quoted ^= character == '"';
            character.is_ascii_whitespace() && !is_quoted
        });
        let argument = |word: &str| {
            let word = word.replace('"', "");
            let (key, value) = word.split_once('=').unwrap_or((&word, ""));
            (key.to_owned(), value.to_owned())
        };
        Self(words.filter(|word| !word.is_empty()).map(argument).collect())
    }

    pub fn url(&self) -> anyhow::Result<&str> {
        let url = self.values(URL_ARGUMENT).last().with_context(|| {
            format!("the kernel's cmdline has no {URL_ARGUMENT}; boot with `firstlight install`")
        })?;
        ensure!(url.starts_with("http://"), "{URL_ARGUMENT} must start with http://");
        Ok(url.trim_end_matches('/'))
    }

    /// From `BOOTIF`, in which PXELINUX put the hardware type, `01`, before the address.
    pub fn boot_mac(&self) -> anyhow::Result<Option<Mac>> {
        let Some(value) = self.values("BOOTIF").last() else { return Ok(None) };
        let typed = value.strip_prefix("01-").and_then(|address| address.parse().ok());
        let mac = typed.map_or_else(|| value.parse(), Ok);
        mac.map(Some).context("BOOTIF on the kernel's cmdline is wrong")
    }

    /// What `MODULE.KEY=VALUE` says. The kernel applies those only to what is built in.
    pub fn module_parameters(&self, module: &str) -> Vec<String> {
        let parameter = |(key, value): &(String, String)| {
            let (owner, name) = key.split_once('.')?;
            let text =
                if value.is_empty() { name.to_owned() } else { format!("{name}=\"{value}\"") };
            (owner.replace('-', "_") == module).then_some(text)
        };
        self.0.iter().filter_map(parameter).collect()
    }

    pub fn blacklists(&self, module: &str) -> bool {
        let mut names = self.values("modprobe.blacklist").flat_map(|list| list.split(','));
        names.any(|name| name.replace('-', "_") == module)
    }

    fn values(&self, wanted: &'static str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(key, _)| key == wanted).map(|(_, value)| value.as_str())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn the_last_url_counts_and_a_quoted_one_does_not() {
        let text = "firstlight.url=http://a firstlight.url=http://b/t=1/ x=\" firstlight.url=c\"\n";
        assert_eq!(Cmdline::parse(text).url().unwrap(), "http://b/t=1");
        assert!(Cmdline::parse("quiet").url().is_err());
    }

    #[test]
    fn bootif_may_lack_its_type() {
        let mac = |text| Cmdline::parse(text).boot_mac();
        for text in ["BOOTIF=01-01-54-00-ab-cd-ef", "BOOTIF=01-54-00-AB-CD-EF"] {
            assert_eq!(mac(text).unwrap(), Some(Mac([1, 0x54, 0, 0xab, 0xcd, 0xef])));
        }
        assert_eq!(mac("").unwrap(), None);
        assert!(mac("BOOTIF=01-").is_err());
    }

    #[test]
    fn modules_get_their_parameters_and_may_be_kept_out() {
        let cmdline =
            Cmdline::parse("nvme-core.multipath=N nvme_core.x nvme.y=1 modprobe.blacklist=a,b-c");
        assert_eq!(cmdline.module_parameters("nvme_core"), ["multipath=\"N\"", "x"]);
        assert!(cmdline.blacklists("b_c") && !cmdline.blacklists("nvme"));
    }

    proptest! {
        #[test]
        fn the_url_is_found_after_any_words(before in "([^\"]|\"[^\"]{0,9}\"){0,30}") {
            let cmdline = Cmdline::parse(&format!("{before} firstlight.url=http://h/t"));
            prop_assert_eq!(cmdline.url().unwrap(), "http://h/t");
        }
    }
}
