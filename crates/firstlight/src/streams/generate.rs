//! `streams generate-image` and `generate-agents`, which take the arguments of `juju metadata`.

use std::{env, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use firstlight_simplestreams::{
    Cloud,
    catalog::{Half, Sources, public},
    juju::{
        RELEASED, Release, ReleaseError,
        agents::{self, AgentLookup, Generator, Tarballs, Versions},
        images::Image,
    },
};
use jiff::Timestamp;

use super::{
    flags::{self, CloudFlags, OrEmpty, PublicFlags, ReadFlags, SignFlags},
    output::{print, print_lines, warn_if_unsigned},
};

#[derive(Args)]
pub struct ReleaseFlags {
    /// Such as ubuntu@22.04 [default: ubuntu@24.04]
    #[arg(long, group = "release", value_parser = release)]
    base: Option<OrEmpty<Release>>,
    /// The older way to say it, such as jammy
    #[arg(short, long, group = "release", value_parser = release)]
    series: Option<OrEmpty<Release>>,
}

impl ReleaseFlags {
    pub fn release(self) -> Release {
        OrEmpty::value(self.base.or(self.series)).unwrap_or_default()
    }
}

fn release(text: &str) -> Result<OrEmpty<Release>, ReleaseError> {
    OrEmpty::parse(text, str::parse)
}

#[derive(Args)]
pub struct GenerateImage {
    /// The image's id in the cloud
    #[arg(short, long, value_name = "ID")]
    image_id: String,
    /// Write into DIR/images
    #[arg(short, long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    #[command(flatten)]
    cloud: CloudFlags,
    #[command(flatten)]
    release: ReleaseFlags,
    /// The architecture
    #[arg(short, long, default_value = "amd64", value_parser = flags::arch)]
    arch: String,
    /// Such as released or daily
    #[arg(long, default_value = RELEASED, value_parser = flags::stream)]
    stream: String,
    /// The virtualisation type, such as kvm or hvm
    #[arg(long, value_name = "TYPE")]
    virt_type: Option<String>,
    /// The kind of root storage, such as ebs
    #[arg(long)]
    storage: Option<String>,
    #[command(flatten)]
    sign: SignFlags,
}

impl GenerateImage {
    pub fn run(self) -> Result<()> {
        let region = self.cloud.required_region()?;
        let endpoint = self.cloud.endpoint();
        let endpoint =
            endpoint.context("no endpoint: give -u, or set FIRSTLIGHT_ENDPOINT or OS_AUTH_URL")?;
        let image = Image {
            id: self.image_id.trim().into(),
            stream: self.stream,
            release: self.release.release(),
            arch: self.arch,
            cloud: Cloud { region, endpoint },
            virt: self.virt_type.unwrap_or_default(),
            root_store: self.storage.unwrap_or_default(),
        };
        let directory = std::path::absolute(&self.dir).context("-d")?;
        let root = directory.join(Half::Images.name());
        let outcome = image.generate(&root, self.sign.signer()?.as_ref(), Timestamp::now())?;
        warn_if_unsigned(&outcome, &root);
        print(&format!(
            "Image metadata files have been written to:\n{}\n\n\
             To use them, give --metadata-source {} to `juju bootstrap` or `firstlight serve`,\n\
             or serve {} and set image-metadata-url to its URL.\n",
            root.join("streams/v1").display(),
            directory.display(),
            root.display()
        ))
    }
}

#[derive(Args)]
pub struct GenerateAgents {
    /// Read DIR/tools/STREAM, and write DIR/tools/streams [default: Juju's data directory]
    #[arg(short, long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// Such as released, proposed, testing or devel
    #[arg(long, default_value = RELEASED, value_parser = flags::stream)]
    stream: String,
    /// Forget what the stream listed before
    #[arg(long)]
    clean: bool,
    /// Also write mirrors.json, as a public cloud needs
    #[arg(long)]
    public: bool,
    /// Fail if there is no tarball, in place of listing the public stream's
    #[arg(long)]
    prevent_fallback: bool,
    #[command(flatten)]
    fallback: PublicFlags,
    #[command(flatten)]
    read: ReadFlags,
    #[command(flatten)]
    sign: SignFlags,
}

impl GenerateAgents {
    pub async fn run(self) -> Result<()> {
        let directory =
            self.dir.clone().or_else(juju_data).context("no home directory: give -d")?;
        let directory = std::path::absolute(directory).context("-d")?;
        ensure!(directory.is_dir(), "{} is not a directory", directory.display());
        let signer = self.sign.signer()?;
        let stream = &self.stream;
        print(&format!(
            "Finding agent binaries in {} for stream {stream}.\n",
            directory.display()
        ))?;

        let root = directory.join(Half::Tools.name());
        let mut tarballs = agents::scan(&root, stream)?;
        if tarballs.is_empty() {
            let folder = root.join(stream);
            let none = format!(
                "no agent binaries named juju-VERSION-OSTYPE-ARCH.tgz in {}",
                folder.display()
            );
            tarballs = self.public_tarballs().await.context(none.clone())?;
            ensure!(!tarballs.is_empty(), none);
            tracing::warn!("{none}; listing the public stream's, which must be copied there");
        }
        let generator =
            Generator { stream: stream.clone(), clean: self.clean, public: self.public };
        let outcome = generator.generate(&root, &tarballs, signer.as_ref(), Timestamp::now())?;
        warn_if_unsigned(&outcome, &root);
        print_lines(outcome.written.iter().map(|path| format!("Writing tools/{path}")))
    }

    /// Empty if the user has ruled the public stream out.
    async fn public_tarballs(&self) -> Result<Tarballs> {
        let public = self.fallback.location(public::AGENTS)?;
        if public.is_none() || self.prevent_fallback {
            return Ok(Tarballs::new());
        }
        let sources = Sources { public, ..Sources::default() };
        let path = sources.search_path(Half::Tools, &self.read.keys()?, self.read.fetcher())?;
        let stream = self.stream.clone();
        let lookup =
            AgentLookup { stream, release: None, arch: None, versions: Versions::All, cloud: None };
        Ok(path.find(&lookup).await?.answer.tarballs)
    }
}

fn juju_data() -> Option<PathBuf> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let shared =
        || variable("XDG_DATA_HOME").or_else(|| Some(variable("HOME")?.join(".local/share")));
    variable("JUJU_DATA").or_else(|| Some(shared()?.join("juju")))
}
