//! What a machine's groups give it. Nothing here is cached, or does I/O.

use std::{cell::OnceCell, collections::BTreeMap, fmt};

use bytes::Bytes;
use firstlight_model::{
    Boot, BootProfile, DocumentTemplate, Group, JsonText, Limits, Mac, Objects, Record,
    RenderError, StoredInstance, Variables,
    install::{DiskHints, InstallSetting},
    json,
};
use serde_json::{Map, Value};

use crate::{attempt::Attempt, disk_permit, status::MachineStatus};

/// One machine among the resources of one moment.
pub struct Membership<'a> {
    pub stored: &'a StoredInstance,
    pub objects: &'a Objects,
    /// Those that match, in order of name, and then those that it lists. A later one wins.
    pub groups: Vec<&'a Group>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct BootSetting<'a> {
    pub profile: &'a str,
    pub once: bool,
    /// `None` if it is the instance's own.
    pub group: Option<&'a str>,
}

/// The two documents that may be templates.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Data {
    User,
    Vendor,
}

pub(crate) enum Content<'a> {
    Plain(&'a Bytes),
    Template(&'a DocumentTemplate),
}

/// How one reader reaches the server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Urls {
    /// Without a final slash.
    pub server: String,
    /// `server`, with the machine's ticket if the reader is to have one.
    pub metadata: String,
}

/// A template that gives no document for one machine.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct TemplateFault {
    /// The kind and name of the resource that holds it. `None` if it is the instance's own.
    pub owner: Option<(&'static str, String)>,
    pub field: String,
    pub error: RenderError,
}

impl Data {
    pub const BOTH: [Self; 2] = [Self::User, Self::Vendor];

    pub fn key(self) -> &'static str {
        match self {
            Self::User => "userdata",
            Self::Vendor => "vendordata",
        }
    }
}

impl Urls {
    pub fn without_ticket(server: &str) -> Self {
        Self { server: server.to_owned(), metadata: server.to_owned() }
    }

    pub fn with_ticket(server: String, ticket: &str) -> Self {
        Self { metadata: format!("{server}/t/{ticket}"), server }
    }

    /// For a check, whose result nobody reads.
    pub(crate) fn placeholder() -> Self {
        Self::without_ticket("http://server")
    }
}

impl fmt::Display for TemplateFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((kind, name)) = &self.owner {
            write!(f, "{kind} {name}: ")?;
        }
        write!(f, "{}: {}", self.field, self.error)
    }
}

impl<'a> Membership<'a> {
    pub fn new(stored: &'a StoredInstance, objects: &'a Objects) -> Self {
        let instance = stored.instance();
        let listed = &stored.additions().groups;
        // Only its own tags count, or groups could decide each other's members.
        let tags = OnceCell::new();
        let tags = || tags.get_or_init(|| instance.hostname_and_tags().1).as_slice();
        let is_matching = |group: &&Group| {
            let selector = group.selector.as_ref();
            selector.is_some_and(|selector| selector.matches(instance.name.as_deref(), tags))
                && !listed.contains(&group.name)
        };
        let mut groups: Vec<&Group> = objects.all().filter(is_matching).collect();
        groups.extend(listed.iter().filter_map(|name| objects.get::<Group>(name)));
        Self { stored, objects, groups }
    }

    pub fn group_names(&self) -> Vec<&'a str> {
        self.groups.iter().map(|group| group.name.as_str()).collect()
    }

    pub(crate) fn boot(&self) -> Option<BootSetting<'a>> {
        let setting = |profile: &'a String, once: bool, group| BootSetting {
            profile,
            once: once || installs(self.objects, profile),
            group,
        };
        if let Some(boot) = &self.stored.instance().boot {
            return Some(setting(&boot.profile, boot.once, None));
        }
        self.groups.iter().rev().find_map(|group| {
            let boot = group.boot.as_ref()?;
            Some(setting(&boot.profile, boot.once, Some(group.name.as_str())))
        })
    }

    /// The profile that it is set to boot once, whether or not that is spent.
    pub(crate) fn once(&self) -> Option<&'a str> {
        self.boot().filter(|boot| boot.once).map(|boot| boot.profile)
    }

    /// The profile that its `boot` names, whether or not that is spent.
    pub(crate) fn profile(&self) -> Option<&'a BootProfile> {
        self.objects.get(self.boot()?.profile)
    }

    /// The `install` of that profile.
    pub fn install(&self) -> Option<&'a InstallSetting> {
        self.profile()?.install.as_ref()
    }

    /// `None` unless its profile installs.
    pub fn disk_hints(&self) -> Option<&'a DiskHints> {
        let of_profile = &self.install()?.disk;
        Some(self.stored.additions().disk.as_ref().unwrap_or(of_profile))
    }

    /// What a permit to write over a disk is bound to. `None` unless its profile installs.
    pub fn install_target(&self) -> Option<String> {
        Some(disk_permit::target(self.stored.instance(), self.disk_hints()?))
    }

    /// Whether firmware that asks is told at once to go on to its disk, and not left to time out.
    pub(crate) fn is_sent_to_disk(&self, has_local_boot: bool) -> bool {
        self.netboot().is_none() && (has_local_boot || self.status().installed_by_us)
    }

    pub(crate) fn status(&self) -> MachineStatus {
        let mut status = MachineStatus::of(self.stored);
        status.follow(self.once());
        status
    }

    pub fn attempt(&self) -> Option<Attempt> {
        self.status().attempt
    }

    /// The setting by which it would netboot now. `None` if it is left to its disk.
    pub(crate) fn netboot(&self) -> Option<BootSetting<'a>> {
        self.boot()
            .filter(|boot| !boot.once || self.attempt().is_some_and(|it| it.state.netboots()))
    }

    pub(crate) fn group_metadata(&self) -> Vec<&'a Map<String, Value>> {
        self.groups.iter().filter_map(|group| group.metadata.as_ref()).collect()
    }

    /// The last layer that gives this document, with that group's name unless it is the instance.
    pub(crate) fn content(&self, data: Data) -> Option<(Content<'a>, Option<&'a str>)> {
        let either = |plain: Option<&'a Bytes>, template: &'a Option<DocumentTemplate>| {
            plain.map(Content::Plain).or(template.as_ref().map(Content::Template))
        };
        let (instance, additions) = (self.stored.instance(), self.stored.additions());
        let own = match data {
            Data::User => either(instance.userdata.as_ref(), &additions.userdata_template),
            Data::Vendor => either(instance.vendordata.as_ref(), &additions.vendordata_template),
        };
        let of_group = |group: &&'a Group| {
            let content = match data {
                Data::User => either(group.userdata(), &group.userdata_template),
                Data::Vendor => either(group.vendordata(), &group.vendordata_template),
            };
            Some((content?, Some(group.name.as_str())))
        };
        own.map(|own| (own, None)).or_else(|| self.groups.iter().rev().find_map(of_group))
    }

    /// Those of its userdata and vendordata.
    pub(crate) fn templates(&self) -> impl Iterator<Item = &'a DocumentTemplate> {
        Data::BOTH.into_iter().filter_map(|data| match self.content(data)? {
            (Content::Template(template), _) => Some(template),
            (Content::Plain(_), _) => None,
        })
    }

    /// Whether [`Self::merged`] has no template to run, and little to copy.
    pub(crate) fn is_quick_to_merge(&self) -> bool {
        const QUICK_SIZE: usize = 32 << 10;
        let own = self.stored.instance().metadata.as_ref().map_or(0, |text| text.bytes().len());
        let shared = self.group_metadata().into_iter().flat_map(Map::values).map(rough_size);
        self.templates().next().is_none() && own + shared.sum::<usize>() <= QUICK_SIZE
    }

    /// Calls `render` with what a template may say of this machine.
    pub(crate) fn with_variables<T>(
        &self,
        urls: &Urls,
        mac: Option<Mac>,
        image: Option<&BTreeMap<String, String>>,
        render: impl FnOnce(&Variables<'_>) -> T,
    ) -> T {
        let groups = self.group_names();
        let group_metadata = self.group_metadata();
        let files = self.profile().map(BootProfile::file_names).unwrap_or_default();
        let mut variables = Variables::default();
        variables.instance = Some(self.stored.instance());
        variables.groups = &groups;
        variables.group_metadata = &group_metadata;
        variables.mac = mac;
        variables.server_url = &urls.server;
        variables.metadata_url = &urls.metadata;
        variables.files = &files;
        variables.image = image;
        render(&variables)
    }

    pub(crate) fn document(
        &self,
        data: Data,
        urls: &Urls,
        limits: &Limits,
    ) -> Result<Option<Bytes>, TemplateFault> {
        let (template, group) = match self.content(data) {
            None => return Ok(None),
            Some((Content::Plain(bytes), _)) => return Ok(Some(bytes.clone())),
            Some((Content::Template(template), group)) => (template, group),
        };
        let rendered = self.with_variables(urls, None, None, |it| template.render(it, limits));
        rendered.map(|text| Some(text.into())).map_err(|error| TemplateFault {
            owner: group.map(|name| ("group", name.to_owned())),
            field: format!("{}_template", data.key()),
            error,
        })
    }

    /// Of its userdata, its vendordata, and the files of the profile that it would netboot now.
    pub(crate) fn first_fault(&self, limits: &Limits) -> Option<TemplateFault> {
        let urls = Urls::placeholder();
        let documents = Data::BOTH.map(|data| self.document(data, &urls, limits).err());
        documents.into_iter().flatten().next().or_else(|| self.first_fault_in_files(limits))
    }

    pub(crate) fn first_fault_in_files(&self, limits: &Limits) -> Option<TemplateFault> {
        let profile = self.profile().filter(|profile| !profile.files.is_empty())?;
        self.netboot()?;
        self.with_variables(&Urls::placeholder(), None, None, |variables| {
            profile.files.iter().find_map(|(name, file)| {
                Some(TemplateFault {
                    error: file.template.as_ref()?.render(variables, limits).err()?,
                    owner: Some(("profile", profile.profile.name.clone())),
                    field: format!("files.{name}.template"),
                })
            })
        })
    }

    /// The stored record, with the `boot` that is in force and whether that is spent.
    pub(crate) fn record_with_boot(&self) -> Record {
        let mut record = Record::clone(&self.stored.record);
        let spent = self.netboot().is_none();
        record.instance.boot =
            self.boot().map(|it| Boot { profile: it.profile.to_owned(), once: it.once, spent });
        record
    }

    /// The record as its guest is to see it. A document whose template fails is left out.
    pub(crate) fn merged(&self, urls: &Urls, limits: &Limits) -> (Record, Option<TemplateFault>) {
        let mut record = self.record_with_boot();
        let instance = &mut record.instance;
        let layers = self.group_metadata();
        if !layers.is_empty() {
            let metadata = json::merged(&layers, instance.metadata.as_ref());
            instance.metadata = metadata.as_ref().map(JsonText::new);
        }
        let [userdata, vendordata] = Data::BOTH.map(|data| self.document(data, urls, limits));
        instance.userdata = userdata.clone().unwrap_or_default();
        instance.vendordata = vendordata.clone().unwrap_or_default();
        (record, userdata.err().or(vendordata.err()))
    }
}

/// Such a profile is booted once, whatever the setting that names it says.
pub(crate) fn installs(objects: &Objects, profile: &str) -> bool {
    objects.get::<BootProfile>(profile).is_some_and(|profile| profile.install.is_some())
}

/// Whether the stored record is all there is to the machine, if it is in no group.
pub(crate) fn is_plain(stored: &StoredInstance, objects: &Objects) -> bool {
    let boot = stored.instance().boot.as_ref();
    !stored.has_additions() && boot.is_none_or(|it| it.once || !installs(objects, &it.profile))
}

/// About the length of the value's text.
fn rough_size(value: &Value) -> usize {
    const PUNCTUATION: usize = 8;
    PUNCTUATION
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => items.iter().map(rough_size).sum(),
            Value::Object(members) => {
                members.iter().map(|(key, it)| key.len() + rough_size(it)).sum()
            }
            _ => 0,
        }
}
