//! A suite's release file, whose signature vouches for the digests of its indexes.
//! See <https://wiki.debian.org/DebianRepository/Format#A.22Release.22_files>.

use jiff::{Timestamp, fmt::rfc2822};

use super::control::Paragraph;
use crate::{Arch, Error, Result, download::Listed};

pub struct Release {
    url: String,
    fields: Paragraph,
}

impl Release {
    pub fn new(url: String, text: &str) -> Self {
        Self { url, fields: Paragraph(text.to_owned()) }
    }

    /// A good signature may be on another suite's file, or on an old one.
    pub fn check(&self, suite: &str, now: Timestamp) -> Result<()> {
        let names = ["Suite", "Codename"].map(|field| self.fields.get(field).unwrap_or_default());
        if !names.contains(&suite) {
            return Err(self.fault(format!("it is for {:?}, not {suite:?}", names[0])));
        }
        let Some(until) = self.fields.get("Valid-Until") else { return Ok(()) };
        // Debian writes a zone that RFC 2822 does not have.
        let deadline = rfc2822::DateTimeParser::new()
            .parse_timestamp(until.replace("UTC", "+0000"))
            .map_err(|_| self.fault(format!("its Valid-Until, {until:?}, is not a date")))?;
        if now > deadline {
            return Err(Error::Expired { url: self.url.clone(), until: until.to_owned() });
        }
        Ok(())
    }

    /// The smallest form of the list of packages: its path from the suite's directory.
    pub fn packages_index(&self, arch: Arch) -> Result<(String, Listed)> {
        let paths = [".xz", ".gz", ""].map(|end| format!("main/binary-{arch}/Packages{end}"));
        let found = paths.into_iter().find_map(|path| Some((path.clone(), self.listed(&path)?)));
        found.ok_or_else(|| self.fault(format!("it lists no SHA-256 of packages for {arch}")))
    }

    fn listed(&self, wanted: &str) -> Option<Listed> {
        self.fields.get("SHA256")?.lines().find_map(|line| {
            match Vec::from_iter(line.split_whitespace())[..] {
                [sha256, size, path] if path == wanted => Listed::parse(size, sha256),
                _ => None,
            }
        })
    }

    /// Whether indexes are also named by their digests, and so outlast an update of the mirror.
    pub fn has_by_hash(&self) -> bool {
        self.fields.get("Acquire-By-Hash") == Some("yes")
    }

    fn fault(&self, problem: String) -> Error {
        Error::Archive { url: self.url.clone(), problem }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn check(text: &str, now: &str) -> Result<()> {
        Release::new(String::new(), text).check("sid", now.parse().unwrap())
    }

    #[test]
    fn it_is_valid_until_the_second_that_it_says() {
        let text = "Codename: sid\nValid-Until: Sat, 21 Nov 2026 09:15:44 UTC\n";
        check(text, "2026-11-21T09:15:44Z").unwrap();
        assert!(matches!(check(text, "2026-11-21T09:15:45Z"), Err(Error::Expired { .. })));
    }

    proptest! {
        #[test]
        fn an_unreadable_deadline_is_not_ignored(until in "[ -~\u{e9}]{0,40}") {
            let text = format!("Suite: sid\nValid-Until: {until}\n");
            prop_assert!(check(&text, "2026-01-01T00:00:00Z").is_err());
        }
    }
}
