//! `streams validate-images` and `validate-agents`, with the arguments and output of `juju metadata`.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use firstlight_simplestreams::{
    Cloud, Found, Location,
    catalog::{Half, public},
    juju::{
        RELEASED,
        agents::{AgentLookup, Versions},
        images::ImageLookup,
    },
};
use serde::Serialize;

use super::{
    flags::{self, CloudFlags, OrEmpty, SearchFlags},
    generate::ReleaseFlags,
    output::print,
};

/// What both commands take.
#[derive(Args)]
struct Common {
    /// The cloud's type, such as ec2; it needs -r and -d
    #[arg(short, long, value_name = "TYPE", requires_all = ["region", "dir"])]
    provider: Option<String>,
    #[command(flatten)]
    cloud: CloudFlags,
    /// Only this architecture
    #[arg(short, long, value_parser = flags::arch)]
    arch: Option<String>,
    /// Such as released, daily or proposed
    #[arg(long, default_value = RELEASED, value_parser = flags::stream)]
    stream: String,
    /// The form of the report
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Write the report to a file
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

#[derive(Clone, Copy, Default, ValueEnum)]
enum Format {
    #[default]
    Yaml,
    Json,
}

#[derive(Serialize)]
struct Report<'a, T> {
    #[serde(flatten)]
    matches: T,
    #[serde(rename = "Resolve Metadata")]
    resolved: Resolved<'a>,
}

#[derive(Serialize)]
struct Resolved<'a> {
    source: &'a str,
    signed: bool,
    #[serde(rename = "indexURL")]
    index_url: &'a str,
    #[serde(rename = "mirrorURL", skip_serializing_if = "Option::is_none")]
    mirror_url: Option<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
struct ImageMatches<'a> {
    image_ids: &'a [String],
    region: &'a str,
}

#[derive(Serialize)]
struct AgentMatches {
    #[serde(rename = "Matching Agent Binary Versions")]
    versions: Vec<String>,
}

impl Common {
    fn arch(&self) -> Option<String> {
        self.arch.clone().filter(|arch| !arch.is_empty())
    }

    fn cloud(&self, region: String) -> Cloud {
        Cloud { region, endpoint: self.cloud.endpoint_for(self.provider.as_deref()) }
    }

    fn report<T>(
        &self,
        found: &Found<T>,
        matches: impl Serialize,
        mirror: Option<&Location>,
    ) -> Result<()> {
        found.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let Found { source, signed, index_url, .. } = found;
        let resolved = Resolved {
            source,
            signed: *signed,
            index_url,
            mirror_url: mirror.map(Location::to_string),
        };
        let report = Report { matches, resolved };
        let text = match self.format {
            Format::Yaml => serde_saphyr::to_string(&report)?,
            Format::Json => serde_json::to_string(&report)? + "\n",
        };
        match &self.output {
            Some(file) => {
                fs::write(file, text).with_context(|| format!("cannot write {}", file.display()))
            }
            None => print(&text),
        }
    }
}

#[derive(Args)]
pub struct ValidateImages {
    #[command(flatten)]
    release: ReleaseFlags,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    search: SearchFlags,
    /// A source of images, searched after the directories
    #[arg(
        long,
        env = "FIRSTLIGHT_IMAGE_METADATA_URL",
        value_name = "URL",
        value_delimiter = ',',
        help_heading = "Search path"
    )]
    image_metadata_url: Vec<Location>,
}

impl ValidateImages {
    pub async fn run(self) -> Result<()> {
        let Self { common, search, .. } = self;
        let region = common.cloud.required_region()?;
        let canonical = public::image_ids(&common.stream);
        let path =
            search.path(Half::Images, &self.image_metadata_url, &canonical, Some(&region))?;
        let lookup = ImageLookup {
            stream: common.stream.clone(),
            release: self.release.release(),
            arch: common.arch(),
            cloud: common.cloud(region),
        };
        let found = path.find(&lookup).await?;
        common.report(
            &found,
            ImageMatches { image_ids: &found.answer, region: &lookup.cloud.region },
            None,
        )
    }
}

#[derive(Args)]
pub struct ValidateAgents {
    /// Only this OS type, such as ubuntu, or this series
    #[arg(short = 't', long, short_alias = 's', alias = "series", value_name = "TYPE")]
    os_type: Option<String>,
    /// Only this version; `current` is the newest that the source has
    #[arg(short, long, value_name = "VERSION", value_parser = |text: &str| OrEmpty::parse(text, exact_version))]
    juju_version: Option<OrEmpty<Versions>>,
    /// Only the versions that start so, such as 3 or 3.6
    #[arg(short, long, value_name = "MAJOR[.MINOR]", value_parser = |text: &str| OrEmpty::parse(text, version_series))]
    majorminor_version: Option<OrEmpty<Versions>>,
    #[command(flatten)]
    common: Common,
    #[command(flatten)]
    search: SearchFlags,
    /// A source of agent binaries, searched after the directories
    #[arg(
        long,
        env = "FIRSTLIGHT_AGENT_METADATA_URL",
        value_name = "URL",
        value_delimiter = ',',
        help_heading = "Search path"
    )]
    agent_metadata_url: Vec<Location>,
}

fn exact_version(text: &str) -> Result<Versions, &'static str> {
    if text == "current" { Ok(Versions::Newest) } else { text.parse().map(Versions::Exactly) }
}

fn version_series(text: &str) -> Result<Versions> {
    let (major, minor) =
        text.split_once('.').map_or((text, None), |(major, minor)| (major, Some(minor)));
    let parse = || {
        anyhow::Ok(Versions::Series {
            major: major.parse()?,
            minor: minor.map(str::parse).transpose()?,
        })
    };
    parse().context("expected a version such as 3 or 3.6")
}

impl ValidateAgents {
    pub async fn run(self) -> Result<()> {
        let Self { common, search, .. } = self;
        let region = common.cloud.region();
        let path = search.path(
            Half::Tools,
            &self.agent_metadata_url,
            public::AGENTS,
            region.as_deref(),
        )?;
        let lookup = AgentLookup {
            stream: common.stream.clone(),
            // Juju's `--os-type=` asks for every type.
            release: self.os_type.filter(|os| !os.is_empty()).map(|os| os.to_ascii_lowercase()),
            arch: common.arch(),
            versions: OrEmpty::value(self.juju_version)
                .or(OrEmpty::value(self.majorminor_version))
                .unwrap_or_default(),
            cloud: region.map(|region| common.cloud(region)),
        };
        let found = path.find(&lookup).await?;
        let mut versions: Vec<_> = found.answer.tarballs.keys().map(ToString::to_string).collect();
        versions.sort();
        common.report(&found, AgentMatches { versions }, found.answer.mirror.as_ref())
    }
}
