//! What a template can say of a machine, and which of that one template reads.

use std::collections::{BTreeMap, BTreeSet};

use minijinja::{Value, machinery::Instruction, value::Serde};
use serde_json::Map;

use crate::{
    Instance, Mac,
    json::{self, Portable},
};

/// What a template can say of an instance, by these names or as `instance.NAME`.
pub(crate) const INSTANCE_VARIABLES: [&str; 8] =
    ["id", "name", "hostname", "address", "addresses", "macs", METADATA, "groups"];
pub(crate) const OTHER_VARIABLES: [&str; 6] =
    ["instance", "mac", METADATA_URL, SERVER_URL, FILES, IMAGE];
pub(crate) const FILES: &str = "files";
pub(crate) const IMAGE: &str = "image";
const HOSTNAME: &str = "hostname";
pub(crate) const METADATA: &str = "metadata";
pub(crate) const METADATA_URL: &str = "metadata_url";
pub(crate) const SERVER_URL: &str = "server_url";

/// The machine that a template is rendered for.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Variables<'a> {
    /// `None` for a machine that has no record.
    pub instance: Option<&'a Instance>,
    /// The names of its groups.
    pub groups: &'a [&'a str],
    /// What its groups give, in order. The instance's own metadata is merged over these.
    pub group_metadata: &'a [&'a Map<String, serde_json::Value>],
    /// The NIC that is booting. Left out, it is the instance's first.
    pub mac: Option<Mac>,
    /// Without a final slash.
    pub server_url: &'a str,
    /// The server's URL with the machine's ticket.
    pub metadata_url: &'a str,
    /// The names of its profile's files.
    pub files: &'a [&'a str],
    /// Left out, each member that is read has a placeholder, so that a check needs no catalog.
    pub image: Option<&'a BTreeMap<String, String>>,
}

/// The variables that a template looks up. Only those are built, and of the metadata only the
/// members that it names, which makes it cheap to check a template against a whole fleet.
#[derive(Debug, Default)]
pub(crate) struct Reads {
    variables: BTreeSet<&'static str>,
    /// For each variable, the members that are read as `variable.member`.
    members: BTreeMap<&'static str, Vec<String>>,
    /// The variables that are also used in some other way.
    whole: BTreeSet<&'static str>,
}

pub(crate) fn known_variables() -> impl Iterator<Item = &'static str> + Clone {
    INSTANCE_VARIABLES.into_iter().chain(OTHER_VARIABLES)
}

impl Reads {
    pub fn of(instructions: &[&Instruction]) -> Self {
        let mut reads = Self::default();
        for (position, instruction) in instructions.iter().enumerate() {
            let Instruction::Lookup(name) = instruction else { continue };
            let Some(variable) = known_variables().find(|known| known == name) else { continue };
            reads.variables.insert(variable);
            match instructions.get(position + 1) {
                Some(Instruction::GetAttr(member)) => {
                    reads.members.entry(variable).or_default().push((*member).to_owned());
                }
                _ => _ = reads.whole.insert(variable),
            }
        }
        reads
    }

    pub fn has(&self, variable: &str) -> bool {
        self.variables.contains(variable)
    }

    pub fn members(&self, variable: &str) -> &[String] {
        self.members.get(variable).map_or(&[], Vec::as_slice)
    }

    /// Each variable that is read, with its value.
    pub fn values(&self, machine: &Variables<'_>) -> Vec<(&'static str, Value)> {
        // In one pass, since skimming the metadata is most of the cost of a render.
        let mut names: Vec<&str> = self.members(METADATA).iter().map(String::as_str).collect();
        names.extend(self.has(HOSTNAME).then_some(HOSTNAME));
        names.sort_unstable();
        names.dedup();
        let own = machine.instance.and_then(|instance| instance.metadata.as_ref());
        let members =
            json::merged_members(machine.group_metadata, own.filter(|_| !names.is_empty()), &names);
        self.variables.iter().map(|name| (*name, self.value(name, machine, &members))).collect()
    }

    /// `members` are those of the metadata that are read.
    fn value(
        &self,
        name: &str,
        machine: &Variables<'_>,
        members: &Map<String, serde_json::Value>,
    ) -> Value {
        let url = |url: &str| Value::from_safe_string(url.to_owned());
        match name {
            METADATA_URL => url(machine.metadata_url),
            SERVER_URL => url(machine.server_url),
            FILES => Value::from_pairs(machine.files.iter().map(|file| {
                ((*file).to_owned(), url(&format!("{}/files/{file}", machine.metadata_url)))
            })),
            IMAGE => match machine.image {
                Some(image) => Value::from_pairs(image.iter().map(|(member, value)| {
                    let is_url = member.ends_with("_url");
                    (member.clone(), if is_url { url(value) } else { value.into() })
                })),
                None => Value::from_pairs(self.members(IMAGE).iter().map(|it| (it.clone(), "x"))),
            },
            "mac" => {
                let first = || machine.instance?.macs.first().copied();
                machine.mac.or_else(first).map_or(Value::UNDEFINED, |mac| mac.to_string().into())
            }
            "instance" => Value::from_pairs(INSTANCE_VARIABLES.map(|it| (it, field(it, machine)))),
            METADATA if !self.whole.contains(METADATA) => {
                Serde(Portable(&members.clone().into())).into()
            }
            HOSTNAME => hostname(members, machine).map_or(Value::UNDEFINED, Value::from),
            name => field(name, machine),
        }
    }
}

fn hostname(metadata: &Map<String, serde_json::Value>, machine: &Variables<'_>) -> Option<String> {
    let instance = machine.instance?;
    metadata.get(HOSTNAME).and_then(json::scalar_text).or_else(|| instance.name.clone())
}

/// One of [`INSTANCE_VARIABLES`].
fn field(name: &str, machine: &Variables<'_>) -> Value {
    let Some(instance) = machine.instance else { return Value::UNDEFINED };
    let own_metadata = instance.metadata.as_ref();
    let mut addresses = instance.addresses.iter();
    let text = match name {
        "addresses" => return addresses.map(ToString::to_string).collect(),
        "macs" => return instance.macs.iter().map(ToString::to_string).collect(),
        "groups" => return machine.groups.iter().copied().collect(),
        METADATA => {
            let document = json::merged(machine.group_metadata, own_metadata);
            return document.map_or(Value::UNDEFINED, |document| Serde(Portable(&document)).into());
        }
        "id" => Some(instance.id.to_string()),
        "name" => instance.name.clone(),
        HOSTNAME => hostname(
            &json::merged_members(machine.group_metadata, own_metadata, &[HOSTNAME]),
            machine,
        ),
        "address" => addresses.find_map(|address| address.single()).map(|ip| ip.to_string()),
        _ => None,
    };
    text.map_or(Value::UNDEFINED, Value::from)
}
