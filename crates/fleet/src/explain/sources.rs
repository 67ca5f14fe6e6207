//! Which group gave a machine which value.

use firstlight_model::{JsonText, json};
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

use crate::membership::{Content, Data, Membership};

#[derive(Debug, PartialEq, Serialize, ToSchema)]
pub struct ValueSource {
    /// Such as `boot` or `metadata.domain`.
    pub field: String,
    /// Null if the instance has a value of its own, in place of a group's.
    pub group: Option<String>,
}

/// Each value that some group of the machine speaks of.
pub(super) fn sources(machine: &Membership<'_>) -> Vec<ValueSource> {
    let mut found = Vec::new();
    let mut add = |field: String, group: Option<&str>| {
        found.push(ValueSource { field, group: group.map(str::to_owned) });
    };
    if machine.groups.iter().any(|group| group.boot.is_some()) {
        add("boot".into(), machine.boot().and_then(|boot| boot.group));
    }
    for data in Data::BOTH {
        let is_spoken_of = machine.groups.iter().any(|group| match data {
            Data::User => group.userdata().is_some() || group.userdata_template.is_some(),
            Data::Vendor => group.vendordata().is_some() || group.vendordata_template.is_some(),
        });
        match machine.content(data).filter(|_| is_spoken_of) {
            Some((Content::Plain(_), group)) => add(data.key().into(), group),
            Some((Content::Template(_), group)) => add(format!("{}_template", data.key()), group),
            None => {}
        }
    }
    let own = machine.stored.instance().metadata.as_ref();
    let of_groups = machine.groups.iter().filter_map(|group| {
        Some((Some(group.name.as_str()), Value::Object(group.metadata.clone()?)))
    });
    let layers: Vec<_> =
        of_groups.chain(own.map(JsonText::to_value).map(|it| (None, it))).collect();
    let layers: Vec<_> = layers.iter().map(|(group, value)| (*group, value)).collect();
    if let Some(merged) = json::merged(&machine.group_metadata(), own) {
        trace("metadata", &merged, &layers, &mut add);
    }
    found
}

/// `layers` are the values that each group, and last the instance, has at `path`.
fn trace(
    path: &str,
    merged: &Value,
    layers: &[(Option<&str>, &Value)],
    add: &mut impl FnMut(String, Option<&str>),
) {
    if layers.iter().all(|(group, _)| group.is_none()) {
        return;
    }
    let Some(members) = merged.as_object().filter(|members| !members.is_empty()) else {
        return add(path.to_owned(), layers.last().and_then(|(group, _)| *group));
    };
    for (key, value) in members {
        let below: Vec<_> =
            layers.iter().filter_map(|(group, layer)| Some((*group, layer.get(key)?))).collect();
        trace(&format!("{path}.{key}"), value, &below, add);
    }
}
