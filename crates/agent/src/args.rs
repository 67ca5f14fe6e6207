//! The command line: LinuxKit's, and more.

use std::{path::PathBuf, time::Duration};

use clap::Parser;
use jiff::SignedDuration;

use crate::{http::BaseUrl, providers::NAMES};

/// Writes this machine's metadata and userdata as files
#[derive(Parser)]
#[command(name = "firstlight-agent", version, after_help = format!("Providers: {NAMES}"))]
pub struct Args {
    /// Where to look. The first that answers wins; with none, the agent finds out
    #[arg(value_name = "PROVIDER")]
    pub providers: Vec<String>,
    /// Log every request
    #[arg(short, long, alias = "v")]
    pub verbose: bool,
    /// The directory to write
    #[arg(long, value_name = "DIR", default_value = "/run/config")]
    pub root: PathBuf,
    /// Replace the scheme and host of every network provider
    #[arg(long, value_name = "URL")]
    pub endpoint: Option<BaseUrl>,
    /// Trust these PEM certificates in place of the built-in ones
    #[arg(long, value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// How long to keep trying while the network comes up
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = duration)]
    pub timeout: Duration,
    /// How long a provider has to give its first answer
    #[arg(long, value_name = "TIME", default_value = "2s", value_parser = positive_duration)]
    pub probe_timeout: Duration,
    /// Fail if no provider answers
    #[arg(long)]
    pub required: bool,
    /// Write the file `hostname`, but leave the kernel's host name alone
    #[arg(long)]
    pub no_hostname: bool,
    /// Build no bond, whatever Equinix Metal's document says
    #[arg(long)]
    pub no_network: bool,
    /// Tell the provider once everything is applied
    #[arg(long)]
    pub phone_home: bool,
    /// Keep running, and keep the files current
    #[arg(long)]
    pub watch: bool,
    /// How often to ask a provider that has no long poll
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = positive_duration)]
    #[arg(requires = "watch")]
    pub interval: Duration,
    /// Run this with /bin/sh whenever a file has changed
    #[arg(long, value_name = "COMMAND")]
    pub on_change: Option<String>,
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, &'static str> {
    const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => text.parse::<SignedDuration>().ok().and_then(|signed| signed.try_into().ok()),
    };
    duration.map(|duration| duration.min(YEAR)).ok_or("expected a time such as 30s, 500ms or 2m")
}

fn positive_duration(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|duration| !duration.is_zero()).ok_or("must be more than zero")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The page is written by hand, since a generator would add to the agent's size.
    #[test]
    fn the_manual_page_has_every_flag_and_provider() {
        let page = include_str!("../../../packaging/man/firstlight-agent.8").replace("\\-", "-");
        let command = <Args as clap::CommandFactory>::command();
        let flags =
            command.get_arguments().filter_map(|flag| Some(format!("--{}", flag.get_long()?)));
        let providers = NAMES.split(|c: char| !c.is_ascii_lowercase()).map(str::to_owned);
        for word in flags.chain(providers) {
            assert!(page.contains(&word), "{word}");
        }
    }

    #[test]
    fn times_take_units_or_none() {
        for (text, milliseconds) in [("0", 0), ("1.5", 1500), ("500ms", 500), ("1m30s", 90_000)] {
            assert_eq!(duration(text), Ok(Duration::from_millis(milliseconds)));
        }
        for text in ["", "-1", "-1s", "soon", "NaN"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }
}
