//! An operating system release, given as a base (`ubuntu@24.04`) or as a series (`noble`).

use std::{fmt, str::FromStr};

const UBUNTU_SERIES: [(&str, &str); 29] = [
    ("precise", "12.04"),
    ("quantal", "12.10"),
    ("raring", "13.04"),
    ("saucy", "13.10"),
    ("trusty", "14.04"),
    ("utopic", "14.10"),
    ("vivid", "15.04"),
    ("wily", "15.10"),
    ("xenial", "16.04"),
    ("yakkety", "16.10"),
    ("zesty", "17.04"),
    ("artful", "17.10"),
    ("bionic", "18.04"),
    ("cosmic", "18.10"),
    ("disco", "19.04"),
    ("eoan", "19.10"),
    ("focal", "20.04"),
    ("groovy", "20.10"),
    ("hirsute", "21.04"),
    ("impish", "21.10"),
    ("jammy", "22.04"),
    ("kinetic", "22.10"),
    ("lunar", "23.04"),
    ("mantic", "23.10"),
    ("noble", "24.04"),
    ("oracular", "24.10"),
    ("plucky", "25.04"),
    ("questing", "25.10"),
    ("resolute", "26.04"),
];

/// Other systems' series are one of these and a number, such as `centos7` or `win2019`.
const OTHER_SERIES: [&str; 3] = ["centos", "win", "opensuseleap"];

/// Displays as it stands in a product id: `24.04` for Ubuntu, and like `centos9` for others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Release(String);

#[derive(Debug, thiserror::Error)]
#[error("expected a base such as ubuntu@24.04, or a known series such as noble")]
pub struct ReleaseError;

impl Release {
    pub(super) fn from_series(series: &str) -> Option<Self> {
        if let Some((_, version)) = UBUNTU_SERIES.iter().find(|(name, _)| *name == series) {
            return Some(Self((*version).into()));
        }
        let number = OTHER_SERIES.iter().find_map(|os| series.strip_prefix(os))?;
        let is_series = number.starts_with(|c: char| c.is_ascii_digit()) && is_word(number);
        is_series.then(|| Self(series.into()))
    }

    fn from_base(os: &str, channel: &str) -> Option<Self> {
        let track = channel.split_once('/').map_or(channel, |(track, _risk)| track);
        match os {
            "ubuntu" => {
                let (year, month) = track.split_once('.')?;
                let is_two_digits =
                    |part: &str| part.len() == 2 && part.bytes().all(|b| b.is_ascii_digit());
                (is_two_digits(year) && is_two_digits(month)).then(|| Self(track.into()))
            }
            _ => (is_word(os) && is_word(track)).then(|| Self(format!("{os}{track}"))),
        }
    }
}

fn is_word(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '.')
}

/// Juju's default base.
impl Default for Release {
    fn default() -> Self {
        Self("24.04".into())
    }
}

impl FromStr for Release {
    type Err = ReleaseError;

    fn from_str(text: &str) -> Result<Self, ReleaseError> {
        let text = text.trim().to_ascii_lowercase();
        let release = match text.split_once('@') {
            Some((os, channel)) => Self::from_base(os, channel),
            None => Self::from_series(&text).or_else(|| Self::from_base("ubuntu", &text)),
        };
        release.ok_or(ReleaseError)
    }
}

impl fmt::Display for Release {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bases_and_series_name_the_same_releases() {
        for (texts, release) in [
            (&["ubuntu@22.04", "Ubuntu@22.04/stable", "jammy", "Jammy ", "22.04"][..], "22.04"),
            (&["centos@7", "centos7"], "centos7"),
        ] {
            for text in texts {
                assert_eq!(text.parse::<Release>().unwrap().to_string(), release, "{text}");
            }
        }
        for text in ["", "ubuntu", "ubuntu@", "ubuntu@jammy", "jamy", "windows", "a:b@1"] {
            assert!(text.parse::<Release>().is_err(), "{text}");
        }
    }
}
