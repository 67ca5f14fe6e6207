//! The `content-download` stream: where to get each build of Juju's agent.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, fs,
    path::Path,
};

use jiff::Timestamp;

use super::{Agent, AgentVersion, RELEASED, mirrors, todays_version};
use crate::{
    Cloud, Document, Error, Location, Outcome, Result, Signer, Tree, TreePath,
    error::At,
    format::path::check_name,
    read::fetch::is_absent,
    search::Lookup,
    write::{
        disk::{Disk, measure},
        edit::Edit,
    },
};

pub(super) const DATATYPE: &str = "content-download";
/// Today's content, then that of Juju before 2.9.
const KINDS: [&str; 2] = ["agents", "tools"];

fn content_id(stream: &str, kind: &str) -> String {
    format!("com.ubuntu.juju:{stream}:{kind}")
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tarball {
    pub path: TreePath,
    pub size: u64,
    pub sha256: String,
}

pub type Tarballs = BTreeMap<Agent, Tarball>;

/// Hashes the tarballs in `root/STREAM`. Other files there get a warning.
pub fn scan(root: &Path, stream: &str) -> Result<Tarballs> {
    check_name("stream", stream)?;
    let is_legacy = stream == RELEASED && !root.join(stream).exists();
    let folder = if is_legacy { "releases" } else { stream };
    let directory = root.join(folder);
    let entries = match fs::read_dir(&directory) {
        Err(error) if is_absent(&error) => return Ok(Tarballs::new()),
        entries => entries.at(&directory)?,
    };
    let mut tarballs = Tarballs::new();
    for entry in entries {
        let file = entry.at(&directory)?.path();
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        let Some(agent) = Agent::from_file_name(&name) else {
            tracing::warn!("skipping {}: not named juju-VERSION-OSTYPE-ARCH.tgz", file.display());
            continue;
        };
        let (size, sha256) = measure(&[&file])?;
        let tarball = Tarball {
            path: format!("{folder}/{name}").parse::<TreePath>().at(&name)?,
            size,
            sha256,
        };
        for alias in agent.aliases() {
            tarballs.entry(alias).or_insert_with(|| tarball.clone());
        }
        tarballs.insert(agent, tarball);
    }
    Ok(tarballs)
}

#[derive(Clone, Debug)]
pub struct Generator {
    pub stream: String,
    /// Forget what the stream listed before.
    pub clean: bool,
    /// Also write `mirrors.json`.
    pub public: bool,
}

impl Generator {
    pub fn generate(
        &self,
        root: &Path,
        tarballs: &Tarballs,
        signer: Option<&Signer>,
        now: Timestamp,
    ) -> Result<Outcome> {
        let stream = &self.stream;
        check_name("stream", stream)?;
        let mut edit = Edit::new(Disk::lock(root)?);
        for kind in KINDS {
            let path = TreePath::metadata(&format!("com.ubuntu.juju-{stream}-{kind}"));
            let mut content = edit.content(&content_id(stream, kind), DATATYPE, path)?;
            let mut new = tarballs.iter().filter(|(agent, _)| agent.kind() == kind).peekable();
            let drops_some = self.clean && !content.products.root.children.is_empty();
            if new.peek().is_none() && !drops_some {
                continue;
            }
            if self.clean {
                content.products.root.children.clear();
            }
            let known = listed(&content.products);
            for (agent, tarball) in new {
                match known.get(agent) {
                    Some(known)
                        if (known.size, &known.sha256) != (tarball.size, &tarball.sha256) =>
                    {
                        return Err(conflict(&edit.disk, known, tarball));
                    }
                    Some(known) if known == tarball => {}
                    _ => add(&mut content.products, agent, tarball, now),
                }
            }
            edit.put_content(&mut content, &TreePath::index2(), now)?;
            // Juju 1.20 and older read only this index, and cannot tell streams apart.
            if stream == RELEASED {
                edit.put_content(&mut content, &TreePath::index(), now)?;
            }
            if self.public {
                mirrors::refer(&mut edit, &content.id, now)?;
            }
        }
        edit.commit(signer, now)
    }
}

fn conflict(disk: &Disk, known: &Tarball, new: &Tarball) -> Error {
    Error::Refused(format!(
        "metadata mismatch for {}: it has {} bytes and sha256 {}, but is listed with {} and {}; \
         restore the file, or list it anew with --clean",
        disk.name(&new.path),
        new.size,
        new.sha256,
        known.size,
        known.sha256
    ))
}

fn add(products: &mut Document, agent: &Agent, tarball: &Tarball, now: Timestamp) {
    let product = products.root.child(&agent.product_id());
    product.set("arch", &*agent.arch);
    if product.text("version").is_none() {
        product.set("version", agent.version.to_string());
    }
    let item = todays_version(product, now).child(&agent.to_string());
    item.set("release", &*agent.release);
    item.set("version", agent.version.to_string());
    item.set("arch", &*agent.arch);
    item.set("size", tarball.size);
    item.set("path", tarball.path.as_str());
    item.set("ftype", "tar.gz");
    item.set("sha256", &*tarball.sha256);
}

/// Each agent as the newest version that has it lists it.
fn listed(products: &Document) -> Tarballs {
    let agents = products.select(&[], None).into_iter().rev().filter_map(|item| {
        let agent = Agent::new(&item.get("version")?, &item.get("release")?, &item.get("arch")?)?;
        let size = item.get("size")?.parse().ok().filter(|size| *size > 0)?;
        Some((agent, Tarball { path: item.path()?, size, sha256: item.get("sha256")?.into() }))
    });
    agents.collect()
}

#[derive(Clone, Debug, Default)]
pub enum Versions {
    #[default]
    All,
    Newest,
    Exactly(AgentVersion),
    Series {
        major: u32,
        minor: Option<u32>,
    },
}

#[derive(Clone, Debug)]
pub struct AgentLookup {
    pub stream: String,
    /// An OS type or a series.
    pub release: Option<String>,
    pub arch: Option<String>,
    pub versions: Versions,
    /// Chooses a mirror, and leaves out index entries for other clouds.
    pub cloud: Option<Cloud>,
}

#[derive(Debug, Default)]
pub struct Agents {
    pub tarballs: Tarballs,
    /// Where the tarballs are, if the source sent this cloud elsewhere.
    pub mirror: Option<Location>,
}

impl AgentLookup {
    fn matches(&self, agent: &Agent) -> bool {
        let version = &agent.version;
        self.release.as_ref().is_none_or(|release| *release == agent.release)
            && self.arch.as_ref().is_none_or(|arch| *arch == agent.arch)
            && match &self.versions {
                Versions::All | Versions::Newest => true,
                Versions::Exactly(wanted) => wanted == version,
                Versions::Series { major, minor } => {
                    *major == version.major && minor.is_none_or(|minor| minor == version.minor)
                }
            }
    }
}

impl Lookup for AgentLookup {
    type Answer = Agents;

    async fn ask(&self, tree: &Tree) -> Result<Option<Agents>> {
        let content_ids = BTreeSet::from(KINDS.map(|kind| content_id(&self.stream, kind)));
        let mut files = Vec::new();
        let find_entries = |visit: crate::Visit| {
            let entries = visit?.1.entries().filter(|entry| {
                content_ids.contains(entry.content_id)
                    && entry.has_datatype(DATATYPE)
                    && self.cloud.as_ref().is_none_or(|cloud| entry.serves(cloud))
            });
            files.extend(
                entries.filter_map(|entry| Some((entry.content_id.to_owned(), entry.file()?.0))),
            );
            Ok(())
        };
        tree.walk(|_| false, find_entries).await?;

        let mut found = Agents::default();
        for (content_id, path) in files {
            let mirror = match &self.cloud {
                Some(cloud) => mirrors::find(tree, &content_id, cloud).await?,
                None => None,
            };
            let file = match mirror {
                Some((mirror, path)) => {
                    found.mirror = Some(mirror.source.location.clone());
                    mirror.read(&path).await?
                }
                None => tree.read(&path).await?,
            };
            found.tarballs.extend(
                listed(&file.parse()?).into_iter().filter(|(agent, _)| self.matches(agent)),
            );
        }
        let Some(newest) = found.tarballs.keys().last().map(|agent| agent.version.clone()) else {
            return Ok(None);
        };
        if matches!(self.versions, Versions::Newest) {
            found.tarballs.retain(|agent, _| agent.version == newest);
        }
        Ok(Some(found))
    }
}

impl fmt::Display for AgentLookup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let version = match &self.versions {
            Versions::All | Versions::Newest => "*".into(),
            Versions::Exactly(version) => version.to_string(),
            Versions::Series { major, minor: None } => format!("{major}.*"),
            Versions::Series { major, minor: Some(minor) } => format!("{major}.{minor}.*"),
        };
        let [release, arch] =
            [&self.release, &self.arch].map(|part| part.as_deref().unwrap_or("*"));
        write!(f, "agent binary {version}-{release}-{arch} in stream {}", self.stream)
    }
}
