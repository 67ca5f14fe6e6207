//! `firstlight metadata create`: a data disk for the guest agent, LinuxKit or cloud-init.

mod files;

use std::{
    ffi::OsString,
    fs::{self, File, Permissions},
    io::{self, Read, Write},
    net::IpAddr,
    os::unix::{ffi::OsStringExt, fs::PermissionsExt},
    path::{Path, PathBuf},
};

use anyhow::{Context, ensure};
use clap::{ArgGroup, Args, Subcommand, ValueEnum};
use firstlight_config_drive::{Format, MAX_FILE_SIZE, write_iso};
use firstlight_dialects::Settings;
use firstlight_model::{Instance, InstanceSpec, Limits, Record};
use reqwest::Method;

use crate::client::Connection;

#[derive(Subcommand)]
pub enum Command {
    /// Write an ISO image that hands data to a machine
    Create(Create),
}

#[derive(Args)]
#[command(group(ArgGroup::new("source").required(true)))]
pub struct Create {
    /// The image to write
    file: PathBuf,
    /// The userdata
    #[arg(group = "source")]
    string: Option<OsString>,
    /// The userdata, as a flag
    #[arg(long, group = "source", value_name = "STRING", allow_hyphen_values = true)]
    data: Option<OsString>,
    /// A file that holds the userdata, or - for standard input
    #[arg(long, group = "source", value_name = "PATH")]
    data_file: Option<PathBuf>,
    /// Take the userdata, host name, keys and network config from this instance on the server
    #[arg(long, group = "source", value_name = "NAME")]
    instance: Option<String>,
    /// With --instance: DNS servers for its network config, as for `serve`
    #[arg(long, value_name = "IPS", value_delimiter = ',')]
    #[arg(conflicts_with_all = ["string", "data", "data_file"])]
    nameservers: Vec<IpAddr>,
    /// The disk's label and layout
    #[arg(long, value_enum, default_value = "linuxkit", ignore_case = true)]
    format: FormatName,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum FormatName {
    /// Label `config`, for LinuxKit
    Linuxkit,
    /// Label `cidata`, for cloud-init
    Nocloud,
    /// Label `config-2`, for OpenStack images
    Configdrive,
    /// Like nocloud, with a bond's settings as Talos reads them
    Talos,
}

impl From<FormatName> for Format {
    fn from(name: FormatName) -> Self {
        match name {
            FormatName::Linuxkit => Self::LinuxKit,
            FormatName::Nocloud | FormatName::Talos => Self::NoCloud,
            FormatName::Configdrive => Self::ConfigDrive,
        }
    }
}

/// LinuxKit's manual writes `-data` and `-data-file`, which clap would take for short flags.
pub fn with_long_data_flags(args: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let mut args: Vec<_> = args.into_iter().collect();
    let command = args.windows(2).position(|pair| pair == ["metadata", "create"]);
    let mut rest = args.iter_mut().skip(command.unwrap_or(usize::MAX));
    while let Some(arg) = rest.next().filter(|arg| *arg != "--") {
        let name = arg.as_encoded_bytes().split(|byte| *byte == b'=').next();
        if matches!(name, Some(b"-data" | b"-data-file")) {
            *arg = OsString::from_iter(["-".as_ref(), arg.as_os_str()]);
        }
        if arg == "--data" {
            rest.next();
        }
    }
    args
}

impl Command {
    pub async fn run(self) -> anyhow::Result<()> {
        let Self::Create(create) = self;
        let format = create.format.into();
        let files = if let Some(name) = &create.instance {
            let settings = Settings { nameservers: create.nameservers, ..Settings::default() };
            let record = fetch(&create.connection, name).await?;
            files::of_record(format, &record, &settings, create.format == FormatName::Talos)
        } else if let Some(path) = &create.data_file {
            let userdata = read(path).with_context(|| format!("cannot read {}", path.display()))?;
            files::of_userdata(format, userdata)
        } else {
            files::of_userdata(format, create.string.or(create.data).unwrap_or_default().into_vec())
        };
        save(&create.file, &write_iso(format, &files)?)
            .with_context(|| format!("cannot write {}", create.file.display()))
    }
}

async fn fetch(connection: &Connection, name: &str) -> anyhow::Result<Record> {
    let client = connection.open()?;
    let request = client.request(Method::GET, &["instances", name]).query(&[("resolved", true)]);
    let form = client.json(request).await?;
    let InstanceSpec { id, instance, .. } = InstanceSpec::from_json(&form, &Limits::WIDEST)?;
    let id = id.context("the server's reply has no id")?;
    Ok(Record { instance: Instance { id, ..instance }, ..Record::default() })
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let reader: Box<dyn Read> =
        if path == "-" { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut content = Vec::new();
    reader.take(MAX_FILE_SIZE as u64 + 1).read_to_end(&mut content)?;
    ensure!(content.len() <= MAX_FILE_SIZE, "over the limit of {} MiB", MAX_FILE_SIZE >> 20);
    Ok(content)
}

/// A file is replaced in one step and keeps its mode, so a failure spares the old image, and a
/// machine that has it open reads on undisturbed. A device or a pipe is written in place.
fn save(path: &Path, image: &[u8]) -> io::Result<()> {
    let existing = fs::metadata(path).ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return File::options().write(true).open(path)?.write_all(image);
    }
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let kept = existing.map(|existing| existing.permissions());
    let mode = kept.clone().unwrap_or_else(|| Permissions::from_mode(0o644));
    let directory = path.parent().unwrap_or(&path);
    // Asked first, since tempfile's own error would name a file that the user has never heard of.
    fs::metadata(directory)?;
    let mut file = tempfile::Builder::new().permissions(mode).tempfile_in(directory)?;
    // The umask has narrowed it, which is right only for a new file.
    kept.map_or(Ok(()), |mode| file.as_file().set_permissions(mode))?;
    file.write_all(image)?;
    file.as_file().sync_all()?;
    file.persist(path).map(drop).map_err(|failure| failure.error)
}
