//! `streams add`.

use std::{collections::BTreeMap, path::PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use firstlight_simplestreams::{LXD_METADATA, Publication, boot, catalog::Half};
use jiff::Timestamp;

use super::{
    flags::{self, SignFlags},
    output::{print, warn_if_unsigned},
};

#[derive(Args)]
#[command(group = ArgGroup::new("content").required(true).multiple(true))]
pub struct Add {
    /// Publish into DIR/images, or into DIR if it is a tree already [default: the server's catalog]
    #[arg(short, long, value_name = "DIR")]
    dir: Option<PathBuf>,
    /// The server's data directory
    #[arg(long, env = "FIRSTLIGHT_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The name that profiles and filters ask for, such as noble
    #[arg(long)]
    release: String,
    /// The architecture
    #[arg(short, long, default_value = "amd64", value_parser = flags::arch)]
    arch: String,
    /// The operating system
    #[arg(long, default_value = "custom")]
    os: String,
    /// Tells apart builds of one release
    #[arg(long, default_value = "default")]
    variant: String,
    /// The bytewise greatest is the newest [default: the time, as YYYYMMDD_HHMMSS]
    #[arg(long)]
    version: Option<String>,
    /// A name for lxc and for profiles [default: OS/RELEASE]
    #[arg(long, value_name = "NAME")]
    alias: Vec<String>,
    /// Any other field of the product
    #[arg(long, value_name = "KEY=VALUE", value_parser = pair)]
    set: Vec<(String, String)>,
    /// The products file to add to
    #[arg(long, value_name = "ID", default_value = "local.firstlight:released:download")]
    content_id: String,
    #[command(flatten)]
    files: Files,
    #[command(flatten)]
    sign: SignFlags,
}

#[derive(Args)]
#[command(next_help_heading = "Files")]
struct Files {
    /// A kernel, listed as boot-kernel
    #[arg(long, group = "content", value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// Its initrd, listed as boot-initrd
    #[arg(long, group = "content", value_name = "FILE")]
    initrd: Option<PathBuf>,
    /// A root file system, listed as squashfs
    #[arg(long, group = "content", value_name = "FILE")]
    squashfs: Option<PathBuf>,
    /// A root tarball, listed as root.tar.xz
    #[arg(long, group = "content", value_name = "FILE")]
    rootfs: Option<PathBuf>,
    /// A qcow2 disk, listed as disk1.img
    #[arg(long, group = "content", value_name = "FILE")]
    disk: Option<PathBuf>,
    /// The metadata tarball that makes each root an LXD and Incus image
    #[arg(long, group = "content", value_name = "FILE")]
    lxd_metadata: Option<PathBuf>,
    /// A file of any other type
    #[arg(long, group = "content", value_name = "FTYPE=FILE", value_parser = pair)]
    file: Vec<(String, String)>,
}

fn pair(text: &str) -> Result<(String, String)> {
    let (key, value) = text
        .split_once('=')
        .filter(|(key, _)| !key.is_empty())
        .context("expected a name, then =")?;
    Ok((key.into(), value.into()))
}

impl Files {
    fn by_type(self) -> Result<BTreeMap<String, PathBuf>> {
        let named = [
            (boot::KERNEL, self.kernel),
            (boot::INITRD, self.initrd),
            ("squashfs", self.squashfs),
            ("root.tar.xz", self.rootfs),
            ("disk1.img", self.disk),
            (LXD_METADATA, self.lxd_metadata),
        ];
        let mut files: BTreeMap<_, _> =
            named.into_iter().filter_map(|(ftype, file)| Some((ftype.to_owned(), file?))).collect();
        for (ftype, file) in self.file {
            ensure!(
                files.insert(ftype.clone(), file.into()).is_none(),
                "two files have the type {ftype}"
            );
        }
        Ok(files)
    }
}

impl Add {
    /// Prints the product and the version.
    pub fn run(self) -> Result<()> {
        let root = match &self.dir {
            Some(directory) => Half::Images.root(directory),
            None => flags::catalog_of(self.data_dir.as_deref()).join(Half::Images.name()),
        };
        let Self { content_id, os, release, arch, variant, version, .. } = self;
        let mut fields = BTreeMap::from_iter(self.set);
        if !self.alias.is_empty() {
            fields.insert("aliases".into(), self.alias.join(","));
        }
        let files = self.files.by_type()?;
        let publication =
            Publication { content_id, os, release, arch, variant, version, fields, files };
        let published =
            publication.publish(&root, self.sign.signer()?.as_ref(), Timestamp::now())?;
        tracing::info!("Published in {}.", root.display());
        warn_if_unsigned(&published.outcome, &root);
        print(&format!("{} {}\n", published.product, published.version))
    }
}
