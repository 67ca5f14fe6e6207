//! The name of an agent binary: `juju-VERSION-RELEASE-ARCH.tgz`.

use std::{fmt, str::FromStr, sync::LazyLock};

use regex::Regex;

use super::Release;

/// `3.6.1`, `4.0-beta2`, or either with a build number after it. Later versions compare greater.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AgentVersion {
    pub major: u32,
    pub minor: u32,
    is_final: bool,
    tag: String,
    patch: u32,
    build: u32,
}

impl FromStr for AgentVersion {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        static FORM: LazyLock<Regex> = LazyLock::new(|| {
            let pattern =
                r"^([0-9]{1,9})\.([0-9]{1,9})(?:\.|-([a-z]+))([0-9]{1,9})(?:\.([0-9]{1,9}))?$";
            Regex::new(pattern).expect("a valid pattern")
        });
        let parts = FORM.captures(text).ok_or("expected a version such as 3.6.1 or 4.0-beta2")?;
        let part = |group| parts.get(group).map_or("", |part| part.as_str());
        let [major, minor, patch, build] =
            [1, 2, 4, 5].map(|group| part(group).parse().unwrap_or(0));
        Ok(Self { major, minor, is_final: part(3).is_empty(), tag: part(3).into(), patch, build })
    }
}

impl fmt::Display for AgentVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { major, minor, is_final, tag, patch, build } = self;
        write!(f, "{major}.{minor}{}{tag}{patch}", if *is_final { '.' } else { '-' })?;
        if *build > 0 { write!(f, ".{build}") } else { Ok(()) }
    }
}

/// Displays as `VERSION-RELEASE-ARCH`, which is also its item's name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Agent {
    pub version: AgentVersion,
    /// An OS type such as `ubuntu`, or before Juju 2.9 a series such as `focal`.
    pub release: String,
    pub arch: String,
}

impl Agent {
    pub(super) fn from_file_name(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix("juju-")?.strip_suffix(".tgz")?.rsplitn(3, '-');
        let [arch, release] = [parts.next()?, parts.next()?];
        Self::new(parts.next()?, release, arch)
    }

    pub(super) fn new(version: &str, release: &str, arch: &str) -> Option<Self> {
        let is_word =
            |word: &str| !word.is_empty() && word.chars().all(|c| c.is_ascii_alphanumeric());
        let version = version.parse().ok().filter(|_| is_word(release) && is_word(arch))?;
        Some(Self { version, release: release.into(), arch: arch.into() })
    }

    /// The other OS types under which Juju lists the same tarball.
    pub(super) fn aliases(&self) -> impl Iterator<Item = Self> {
        let releases: &[&str] = match self.release.as_str() {
            "linux" => &["ubuntu", "centos", "genericlinux"],
            "darwin" => &["osx"],
            _ => &[],
        };
        releases.iter().map(|release| Self { release: (*release).into(), ..self.clone() })
    }

    /// The last part of the content id. Agents named by series belong to the older `tools`.
    pub(super) fn kind(&self) -> &'static str {
        if Release::from_series(&self.release).is_some() { "tools" } else { "agents" }
    }

    pub(super) fn product_id(&self) -> String {
        let release =
            Release::from_series(&self.release).map_or(self.release.clone(), |r| r.to_string());
        format!("com.ubuntu.juju:{release}:{}", self.arch)
    }
}

impl fmt::Display for Agent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.version, self.release, self.arch)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn versions_sort_by_age() {
        let ordered = ["2.9.9", "2.9.10", "2.9.10.1", "3.0-beta2", "3.0-rc1", "3.0.0"];
        assert!(ordered.map(|text| text.parse::<AgentVersion>().unwrap()).is_sorted());
    }

    #[test]
    fn other_files_are_not_agents() {
        for name in [
            "juju-3.6-ubuntu-amd64.tgz",
            "juju-3.6.1-amd64.tgz",
            "juju-3.6.1-ubuntu-amd64.tar",
            "x.tgz",
        ] {
            assert_eq!(Agent::from_file_name(name), None, "{name}");
        }
    }

    proptest! {
        #[test]
        fn a_name_reads_back(name in "[1-9]\\.[0-9](\\.|-rc)[0-9](\\.[1-9])?-[a-z]{1,6}-[a-z0-9]{1,5}") {
            prop_assert_eq!(Agent::from_file_name(&format!("juju-{name}.tgz")).unwrap().to_string(), name);
        }
    }
}
