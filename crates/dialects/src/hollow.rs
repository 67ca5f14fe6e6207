//! Hollow's `/2009-04-04` tree, with its items, values and strictness about types.

use std::net::IpAddr;

use firstlight_model::json::member_ignoring_case;
use serde_json::Value;

use crate::{
    Page, Tree,
    facts::{Facts, first_line},
    tree::Directory,
};

struct Mistyped;

pub(crate) fn tree(facts: &Facts<'_>) -> Tree {
    let document = Field(Some(&facts.document).filter(|value| !value.is_null()));
    let id = document.member("id").ok().and_then(|id| first_line(id.0?));
    let id = id.unwrap_or_else(|| facts.id.clone());
    let items = facts.instance.metadata.as_ref().map(|_| meta_data(document, &id, facts));
    let broken = matches!(items, Some(Err(Mistyped))).then_some("meta-data");
    let mut tree = Directory::default()
        .directory("meta-data", items.and_then(Result::ok).unwrap_or_default())
        .page("user-data", facts.instance.userdata.clone().map(Page::text))
        // cloud-init waits for this one before it looks for a newer version.
        .unlisted("meta-data/instance-id", Page::text(id))
        .finish();
    tree.broken = broken;
    tree
}

fn meta_data(document: Field<'_>, id: &str, facts: &Facts<'_>) -> Result<Directory, Mistyped> {
    document.member("id")?.text()?;
    let system = operating_system(document)?;
    let spot = strings(Directory::default(), document.member("spot")?, &["termination_time"])?;
    let hostname = document.member("hostname")?.0.and_then(first_line);
    let mut items = Directory::default().text("instance-id", id);
    for name in ["hostname", "iqn", "plan", "facility"] {
        items = items.text(name, document.member(name)?.text()?);
    }
    items = items
        .text("tags", document.member("tags")?.lines()?)
        .directory("operating-system", system)
        .text("public-keys", document.member("ssh_keys")?.lines()?)
        .directory("spot", spot);
    let items = addresses(items, document.member("network")?)?;
    Ok(items.text("local-hostname", hostname.as_ref().unwrap_or(&facts.hostname)))
}

/// Adds the items that only Hollow has to EC2's `meta-data`.
///
/// cloud-init crawls the newest version that answers, which on Hollow was `2009-04-04`, so userdata
/// that comes from there names these in its templates. A field of the wrong type counts as absent.
pub(crate) fn with_own_items(mut items: Directory, facts: &Facts<'_>) -> Directory {
    let document = Field(Some(&facts.document));
    for name in ["facility", "iqn", "plan"] {
        let value = document.member(name).ok().and_then(|field| first_line(field.0?));
        items = items.text(name, value.unwrap_or_default());
    }
    let public = facts.network.addresses.iter().filter(|entry| entry.is_public);
    items
        .directory("operating-system", operating_system(document).unwrap_or_default())
        .lines("public-ipv6", public.map(|entry| entry.net.addr()).filter(IpAddr::is_ipv6))
}

fn operating_system(document: Field<'_>) -> Result<Directory, Mistyped> {
    let system = document.member("operating_system")?;
    let licence = strings(Directory::default(), system.member("license_activation")?, &["state"])?;
    let names = strings(Directory::default(), system, &["slug", "distro", "version"])?;
    strings(names.directory("license-activation", licence), system, &["image_tag"])
}

/// Adds these members of `object`, if there is such an object.
fn strings(mut items: Directory, object: Field<'_>, names: &[&str]) -> Result<Directory, Mistyped> {
    for name in names.iter().filter(|_| object.0.is_some()) {
        items = items.text(&name.replace('_', "-"), object.member(name)?.text()?);
    }
    Ok(items)
}

fn addresses(mut items: Directory, network: Field<'_>) -> Result<Directory, Mistyped> {
    let mut found = Vec::new();
    for entry in network.member("addresses")?.items()? {
        let family = entry.member("address_family")?.read(Value::as_i64)?;
        let is_public = entry.member("public")?.read(Value::as_bool)?;
        found.push(((family, is_public), entry.member("address")?.text()?));
    }
    for (name, class) in
        [("public-ipv4", (4, true)), ("public-ipv6", (6, true)), ("local-ipv4", (4, false))]
    {
        items =
            items.lines(name, found.iter().filter(|entry| entry.0 == class).map(|entry| entry.1));
    }
    Ok(items)
}

/// A value as Go decodes it: absent is the zero value, and another type is an error.
#[derive(Clone, Copy)]
struct Field<'a>(Option<&'a Value>);

impl<'a> Field<'a> {
    fn read<T: Default>(self, get: impl FnOnce(&'a Value) -> Option<T>) -> Result<T, Mistyped> {
        self.0.map_or_else(|| Ok(T::default()), |value| get(value).ok_or(Mistyped))
    }

    fn member(self, name: &str) -> Result<Self, Mistyped> {
        self.read(|value| Some(member_ignoring_case(value.as_object()?, name))).map(Self)
    }

    fn text(self) -> Result<&'a str, Mistyped> {
        self.read(Value::as_str)
    }

    fn items(self) -> Result<impl Iterator<Item = Self>, Mistyped> {
        let items = self.read(|value| value.as_array().map(Vec::as_slice))?;
        Ok(items.iter().map(|item| Self(Some(item).filter(|item| !item.is_null()))))
    }

    fn lines(self) -> Result<String, Mistyped> {
        Ok(self.items()?.map(Self::text).collect::<Result<Vec<_>, _>>()?.join("\n"))
    }
}
