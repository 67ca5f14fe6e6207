//! The data directory: where it is, and the admin token and database in it.

use std::{
    env, fs,
    io::{ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow, ensure};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use firstlight_dialects::token::Sealer;
use firstlight_model::text;
use firstlight_store::{Location, Lock};

pub const SYSTEM_DIRECTORY: &str = "/var/lib/firstlight";
pub const TOKEN_VARIABLE: &str = "FIRSTLIGHT_ADMIN_TOKEN";
const TOKEN_FILE: &str = "admin.token";
const DATABASE_FILE: &str = "firstlight.db";

#[derive(clap::Args)]
pub struct Storage {
    /// Where the database and the admin token are kept [default: /var/lib/firstlight for root,
    /// else ~/.local/share/firstlight]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The database, as sqlite:PATH or postgres://USER:PASSWORD@HOST/DATABASE [default:
    /// firstlight.db in the data directory]
    #[arg(long, value_name = "URL")]
    database: Option<String>,
}

impl Storage {
    pub fn directory(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(default_directory)
    }

    /// Parsed here and not by clap, whose message would quote a password.
    pub fn location(&self) -> anyhow::Result<Location> {
        match &self.database {
            Some(url) => url.parse().map_err(|problem| anyhow!("--database: {problem}")),
            None => Ok(Location::Sqlite(self.directory().join(DATABASE_FILE))),
        }
    }

    /// Makes the directory if need be, and keeps other servers out of it.
    pub fn lock(&self) -> anyhow::Result<Lock> {
        let directory = self.directory();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&directory).with_context(
            || {
                format!(
                    "cannot make {}; name a directory of yours with --data-dir",
                    directory.display()
                )
            },
        )?;
        Ok(Lock::directory(&directory)?)
    }
}

pub fn default_directory() -> PathBuf {
    let absolute = |name| env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let users = absolute("XDG_DATA_HOME").or_else(|| Some(absolute("HOME")?.join(".local/share")));
    let users = users.filter(|_| !rustix::process::geteuid().is_root());
    users.map_or(SYSTEM_DIRECTORY.into(), |base| base.join("firstlight"))
}

/// The token from the environment, or else from the directory.
pub fn find_token(directory: &Path) -> anyhow::Result<Option<String>> {
    let path = directory.join(TOKEN_FILE);
    let (bytes, origin) = match env::var_os(TOKEN_VARIABLE).filter(|token| !token.is_empty()) {
        Some(token) => (token.into_encoded_bytes(), TOKEN_VARIABLE.to_owned()),
        None => match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => {
                let context = || {
                    format!(
                        "cannot read {}; set {TOKEN_VARIABLE}, or run as its owner",
                        path.display()
                    )
                };
                (read.with_context(context)?, path.display().to_string())
            }
        },
    };
    let token = text::decode(&bytes).with_context(|| origin.clone())?.trim().to_owned();
    let is_usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    ensure!(is_usable, "{origin} must hold one word of printable ASCII");
    Ok(Some(token))
}

pub fn new_token() -> anyhow::Result<String> {
    Ok(BASE64_URL_SAFE_NO_PAD.encode(Sealer::random_key()?))
}

pub fn find_or_make_token(directory: &Path) -> anyhow::Result<String> {
    if let Some(token) = find_token(directory)? {
        return Ok(token);
    }
    let (token, path) = (new_token()?, directory.join(TOKEN_FILE));
    // A temporary file has mode 0600, and its rename means that a crash leaves no half token.
    let write = || -> std::io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(directory)?;
        writeln!(file, "{token}")?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        fs::File::open(directory)?.sync_all()
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    tracing::info!(path = %path.display(), "made the admin token");
    Ok(token)
}
