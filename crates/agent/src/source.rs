//! What a provider hands back: a plain value, or the reason that it has none.

use std::{collections::BTreeMap, fmt::Display, io::Read};

use firstlight_model::network::Network;

/// The largest reply, file or decompressed value that is read.
pub const MAX_SIZE: usize = firstlight_config_drive::MAX_FILE_SIZE;

/// Everything that one provider knows about this machine.
#[derive(Default)]
pub struct Source {
    /// The content of the file `provider`.
    pub provider: String,
    /// Files that anyone may read, by name.
    pub files: BTreeMap<&'static str, Vec<u8>>,
    /// The provider's whole document, which may hold credentials.
    pub private_metadata: Option<Vec<u8>>,
    pub authorized_keys: Option<Vec<u8>>,
    pub userdata: Option<Vec<u8>>,
    pub phone_home_url: Option<String>,
    /// Bonds to build before the machine can be reached.
    pub network: Option<Network>,
    /// Parts that could not be understood. The rest is still worth applying.
    pub problems: Vec<String>,
    /// Worth a line in the log, but no failure.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Miss {
    /// This machine is not on that platform.
    #[error("{0}")]
    Absent(String),
    /// No answer so far. The network or the service may still be coming up.
    #[error("{0}")]
    Silent(String),
    /// The provider answered, then failed in a way that may pass.
    #[error("{0}")]
    Interrupted(String),
    /// The provider answered, and asking again would not help.
    #[error("{0}")]
    Broken(String),
}

impl Miss {
    pub fn broken(what: impl Display, cause: impl Display) -> Self {
        Self::Broken(format!("{what}: {cause}"))
    }
}

impl Source {
    pub fn new(provider: impl Into<String>) -> Self {
        Self { provider: provider.into(), ..Self::default() }
    }

    pub fn set(&mut self, name: &'static str, content: Option<impl Into<Vec<u8>>>) {
        if let Some(content) = content {
            self.files.insert(name, content.into());
        }
    }

    /// Each key as it came, and a line feed. With no keys the file is empty, as in LinuxKit.
    pub fn set_keys_verbatim(&mut self, keys: impl IntoIterator<Item = impl AsRef<str>>) {
        let lines = keys.into_iter().map(|key| format!("{}\n", key.as_ref()));
        self.authorized_keys = Some(lines.collect::<String>().into_bytes());
    }

    /// One key to a line, each once. With no keys there is no file.
    pub fn set_keys(&mut self, keys: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut seen = std::collections::HashSet::new();
        let mut text = String::new();
        for key in keys {
            for line in key.as_ref().lines().map(str::trim).filter(|line| !line.is_empty()) {
                if seen.insert(line.to_owned()) {
                    text.extend([line, "\n"]);
                }
            }
        }
        self.authorized_keys = (!text.is_empty()).then(|| text.into_bytes());
    }
}

/// Reads to the end, unless that lies beyond [`MAX_SIZE`]; then the result is `None`.
pub fn read_bounded(reader: impl Read) -> std::io::Result<Option<Vec<u8>>> {
    let mut content = Vec::new();
    reader.take(MAX_SIZE as u64 + 1).read_to_end(&mut content)?;
    Ok((content.len() <= MAX_SIZE).then_some(content))
}

pub fn too_large(what: impl Display) -> Miss {
    Miss::broken(what, format_args!("over the limit of {} MiB", MAX_SIZE >> 20))
}
