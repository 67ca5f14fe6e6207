//! Slips in the YAML of a `#cloud-config`. `cloud-init schema` checks the rest.

use serde_json::Value;

use super::items;
use crate::yaml::Builder;

/// Top-level keys by which a cloud-config is known without its header.
pub(super) const TELLING_KEYS: [&str; 10] = [
    "autoinstall",
    "bootcmd",
    "chpasswd",
    "package_update",
    "packages",
    "runcmd",
    "ssh_authorized_keys",
    "ssh_pwauth",
    "users",
    "write_files",
];

pub(super) fn flaws(text: &str) -> Vec<String> {
    let first_line = text.trim_start().split(['\r', '\n']).next().unwrap_or_default();
    let config = match Builder::foreign(text).only_document() {
        Ok(config) => config,
        Err(error) => {
            return vec![format!("line {} of the cloud-config: {}", error.line, error.problem)];
        }
    };
    if first_line.contains(':') && (config.is_null() || !first_line.contains("vim:")) {
        let flaw = "settings on the `#cloud-config` line are a comment; start the text with `|`";
        return vec![flaw.into()];
    }
    if !config.is_object() && !config.is_null() {
        return vec!["cloud-init ignores a cloud-config that is not a mapping".into()];
    }
    let mut flaws = Vec::new();
    for key in ["runcmd", "bootcmd"] {
        if config[key].is_string() || config[key].is_object() {
            flaws.push(format!("`{key}` must be a list"));
        }
        for (position, _) in items(&config[key]).filter(|(_, command)| command.is_object()) {
            flaws.push(format!("{key}[{position}] holds `: `, and so needs quotes around it"));
        }
    }
    for (position, file) in items(&config["write_files"]) {
        if matches!(file["permissions"], Value::Number(_)) {
            let flaw = "is read as a decimal number; write it as '0644' is written";
            flaws.push(format!("write_files[{position}].permissions {flaw}"));
        }
    }
    for key in ["addresses", "macs", "metadata", "boot"] {
        if config.get(key).is_some() {
            flaws.push(format!("`{key}` is a line of the cloud-config; indent it less"));
        }
    }
    flaws
}
