//! Slips in userdata that is JSON: a config for Ignition, or a tree of files for our agent.

use firstlight_model::json::member_ignoring_case;
use serde_json::{Map, Value, error::Category};

/// For a tree with thousands of entries, all made by one faulty script.
const MAX_FLAWS: usize = 10;

pub(super) fn flaws(text: &str) -> Vec<String> {
    let top: Map<String, Value> = match serde_json::from_str(text) {
        Ok(top) => top,
        Err(error) if error.classify() == Category::Data => return Vec::new(),
        Err(error) => return vec![format!("it starts as JSON does, but is not JSON: {error}")],
    };
    let mut flaws = Vec::new();
    if is_tree(&top) {
        check_entries("", &top, &mut flaws);
    } else if is_for_ignition(&top) && !has_ignition_version(&top) {
        flaws
            .push("Ignition fails the boot without an `ignition.version` such as \"3.4.0\"".into());
    }
    flaws
}

pub(super) fn is_agent_tree(text: &str) -> bool {
    serde_json::from_str(text).is_ok_and(|top| is_tree(&top))
}

fn member<'a>(value: &'a Value, name: &str) -> Option<&'a Value> {
    member_ignoring_case(value.as_object()?, name)
}

fn is_for_ignition(top: &Map<String, Value>) -> bool {
    let has = |section: &str, key: &str| top.get(section).is_some_and(|it| it[key].is_array());
    top.contains_key("ignition")
        || has("passwd", "users")
        || has("storage", "files")
        || has("systemd", "units")
}

/// <https://github.com/coreos/ignition/blob/main/config/util/config.go> wants a semantic version.
fn has_ignition_version(top: &Map<String, Value>) -> bool {
    let version = member_ignoring_case(top, "ignition").and_then(|it| member(it, "version"));
    let version = version.and_then(Value::as_str).unwrap_or_default();
    let numbers: Vec<_> = version.trim_end_matches("-experimental").split('.').collect();
    numbers.len() == 3 && numbers.iter().all(|number| number.parse::<u32>().is_ok())
}

/// As docs/agent.md defines it.
fn is_tree(top: &Map<String, Value>) -> bool {
    top.values().any(|entry| member(entry, "content").or(member(entry, "entries")).is_some())
}

fn check_entries(parent: &str, entries: &Map<String, Value>, flaws: &mut Vec<String>) {
    for (name, entry) in entries {
        if flaws.len() >= MAX_FLAWS {
            return;
        }
        let path = format!("{parent}{name:.64}");
        let is_octal = |perm: &str| perm.trim().chars().all(|digit| digit.is_digit(8));
        let flaw = match (member(entry, "content"), member(entry, "entries")) {
            _ if name.split('/').any(|part| part == "..") => "its name has `..`",
            _ if member(entry, "perm").is_some_and(|it| !it.as_str().is_some_and(is_octal)) => {
                "`perm` must be an octal number in quotes, such as \"0600\""
            }
            (Some(Value::String(_)), None) => continue,
            (None, Some(Value::Object(children))) => {
                check_entries(&format!("{path}/"), children, flaws);
                continue;
            }
            _ => "it needs either `content`, as a string, or `entries`, as an object",
        };
        flaws.push(format!("the agent will not write `{path}`: {flaw}"));
    }
}
