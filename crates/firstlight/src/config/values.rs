//! Flag values, spelt as Go programs spell them.

use std::{fmt::Display, str::FromStr, time::Duration};

use clap::{Arg, ArgAction, builder::BoolishValueParser};
use jiff::SignedDuration;
use url::Url;

/// Longer than anyone means, and short enough to add to any time.
const MAX_DURATION: SignedDuration = SignedDuration::from_hours(100 * 365 * 24);

pub trait Switch {
    /// Takes `--flag`, and also `--flag=false`.
    fn switch(self, default: bool) -> Self;
}

impl Switch for Arg {
    fn switch(self, default: bool) -> Self {
        self.action(ArgAction::Set)
            .value_parser(BoolishValueParser::new())
            .value_name("BOOL")
            .num_args(0..=1)
            .require_equals(true)
            .required(false)
            .default_value(default.to_string())
            .default_missing_value("true")
            .hide_default_value(!default)
            .hide_possible_values(true)
    }
}

pub fn duration(text: &str) -> Result<Duration, String> {
    let parsed = if text == "0" { Some(SignedDuration::ZERO) } else { text.parse().ok() };
    let duration =
        parsed.filter(|time| *time <= MAX_DURATION).and_then(|time| time.try_into().ok());
    duration.ok_or_else(|| "expected a duration such as 500ms, 10s or 1h30m".to_owned())
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    Some(duration(text)?)
        .filter(|time| !time.is_zero())
        .ok_or_else(|| "must be above zero".to_owned())
}

#[derive(Clone)]
pub struct HttpUrl(pub Url);

impl FromStr for HttpUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = text.parse().ok().filter(|url: &Url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or("expected a URL that starts with http:// or https://")
    }
}

/// Deployment templates pass `--flag=` for what is not set.
#[derive(Clone)]
pub struct OrBlank<T>(Option<T>);

impl<T: FromStr<Err: Display>> FromStr for OrBlank<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let given = Some(text.trim()).filter(|text| !text.is_empty());
        given.map(str::parse).transpose().map(Self).map_err(|error: T::Err| error.to_string())
    }
}

pub fn given<T: Clone>(value: &Option<OrBlank<T>>) -> Option<T> {
    value.clone()?.0
}

pub fn all_given<T: Clone>(values: &[OrBlank<T>]) -> Vec<T> {
    values.iter().filter_map(|value| value.0.clone()).collect()
}
