//! Manifests that are valid, and that a guest would not take as meant.

#![allow(clippy::unwrap_used)]

use std::{fs, path::Path};

use firstlight_manifest::Manifest;
use firstlight_model::Limits;
use proptest::prelude::*;
use serde_json::json;

fn warnings(text: &str) -> Vec<String> {
    let mut manifest = Manifest::default();
    manifest.add(Path::new("m"), text.as_bytes(), &Limits::default()).unwrap();
    manifest.warnings.iter().map(ToString::to_string).collect()
}

/// `fields` start on line 3.
fn of_fields(fields: &str) -> Vec<String> {
    warnings(&format!("instances:\n- name: a\n  {}\n", fields.replace('\n', "\n  ")))
}

fn of_userdata(text: &str) -> Vec<String> {
    warnings(&json!({"instances": [{"name": "a", "userdata": text}]}).to_string())
}

#[test]
fn a_slip_in_yaml_or_metadata_gets_a_warning_with_its_line() {
    for (fields, line, cause) in [
        ("metadata:\n  plan: x\n  require_token: true", 5, "require_token: has no effect inside"),
        ("metadata:\n  boot: {profile: p}", 4, "boot: has no effect inside"),
        ("metadata:\n  plan:small", 3, "metadata: is text"),
        ("metadata:\n- plan: small", 3, "metadata: is a list"),
        ("metadata: {plan:small}", 3, "is a key with no value"),
        ("metadata:\n  ssh_authorized_keys: []", 4, "did you mean `ssh_keys`?"),
        ("metadata: {sshKeys: []}", 3, "did you mean `ssh_keys`?"),
        ("metadata: {hostnmae: a}", 3, "did you mean `hostname`?"),
        ("metadata: {hostname: “a”}", 3, "curly quotes"),
        ("metadata: {runcmd: []}", 3, "from `userdata`"),
        ("metadata: {ssh_keys: [~/.ssh/id.pub]}", 3, "expected a public key"),
        ("metadata: {ssh_keys: [ssh-rsa AAAA key: ops]}", 3, "not text"),
        ("metadata: {ssh_keys: '-----BEGIN OPENSSH PRIVATE KEY-----'}", 3, "a private key"),
        ("metadata:\n  ssh_keys: >\n    ssh-rsa AAAA\n    ssh-rsa AAAA", 4, "several keys"),
        (
            "metadata:\n  ssh_keys: ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIIkzDVj8xBlrCWFcna/o\n    bgnK",
            4,
            "a key is cut short",
        ),
        ("metadata:\n  tags: web, db", 4, "is one tag"),
        ("metadata: {tags: {role: web}}", 3, "expected a list"),
        ("metadata: {network: {version: 2, ethernets: {}}}", 3, "goes in `network_config`"),
        ("metadata: {network: {addresses: [192.0.2.1/24]}}", 3, "addresses[0]: is passed over"),
        ("metadata: {network: {addresses: [{address: '::1', gateway: x}]}}", 3, "`gateway`"),
        ("metadata: {network: {addresses: [{address: '::1', public: yes}]}}", 3, "stays private"),
        ("metadata: {network: {interfaces: [{name: eth0}]}}", 3, "no valid `mac`"),
        ("metadata: {network: {nameservers: [dns.example]}}", 3, "IP addresses"),
        ("network_config:\n  version: 2\n  ethernets: {e: {dhcp4: no}}", 5, "dhcp4: is served as"),
        ("boot:\n  profile: p\n  once:", 5, "boot.once: has no value"),
        ("macs: ['00:00:00:00:00:00']", 3, "no machine has the MAC"),
        ("userdata:\n  #!/bin/sh\n  reboot", 4, "for a comment"),
        ("userdata: #cloud-config", 3, "for a comment"),
        ("userdata: #!/bin/sh\nmacs: []", 3, "for a comment"),
        ("userdata: | #!/bin/sh\n  reboot", 3, "for a comment"),
        ("userdata: >\n  #!/bin/sh\n  reboot", 3, "on its `#!` line"),
        ("userdata: '#!/bin/sh\\nreboot'", 3, "on its `#!` line"),
        ("vendordata: >\n  #cloud-config\n  timezone: UTC", 3, "on the `#cloud-config` line"),
        ("userdata: |\n  #!/bin/sh\n  require_token: true", 3, "indent it less"),
    ] {
        let found = of_fields(fields);
        let is_right = |it: &String| it.starts_with(&format!("m:{line}: ")) && it.contains(cause);
        assert!(matches!(&found[..], [only] if is_right(only)), "{fields}: {found:?}");
    }
}

#[test]
fn userdata_that_its_guest_would_misread_gets_a_warning() {
    for (text, cause) in [
        ("#!/bin/sh\r\nreboot\r\n", "CRLF"),
        ("\u{feff}#cloud-config\n", "byte-order mark"),
        ("\u{feff}{\"ignition\": {\"version\": \"3.4.0\"}}", "byte-order mark"),
        ("#!/bin/sh\nsync\r\nreboot\n", "CRLF"),
        ("#!/bin/sh\nreboot\u{a0}-f\n", "no-break space"),
        ("```json\n{}\n```\n", "Markdown fence"),
        ("// ours\n{\"ignition\": {}}\n", "JSON has no comments"),
        ("\n#!/bin/sh\nreboot\n", "very first two characters"),
        ("# cloud-config\ntimezone: UTC\n", "not spelt `#cloud-config`"),
        ("---\n#cloud-config\ntimezone: UTC\n", "not its first line"),
        ("runcmd: [reboot]\n", "first line is not `#cloud-config`"),
        ("!#/bin/sh\nreboot\n", "does not start with `#!`"),
        ("apt-get update\n", "starts with `#!`"),
        ("#cloud-config\nusers: [\n", "of the cloud-config"),
        ("#cloud-config\nruncmd: [a]\nruncmd: [b]\n", "line 3 of the cloud-config: the key"),
        ("#cloud-config\n- reboot\n", "not a mapping"),
        ("#cloud-config\nruncmd:\n- echo note: x\n", "runcmd[0] holds `: `"),
        ("#cloud-config\nwrite_files: [{permissions: 600}]\n", "decimal"),
        ("#cloud-config\nfqdn: '{{ v1.local_hostname }}'\n", "## template: jinja"),
        ("#cloud-config\n## template: jinja\nfqdn: 'x{{ v1.region }}'\n", "only if line 1"),
        ("## template: jinja\ntimezone: UTC\n", "must follow"),
        ("Content-Type: multipart/mixed; boundary=b\n\n--b--\n", "MIME-Version"),
        ("instances: [{name: b}]\n", "looks like a manifest"),
        ("variant: fcos\nversion: 1.5.0\n", "Butane"),
        ("{\"ignition\": {\"version\": \"3.4\"}}", "`ignition.version`"),
        ("{\"ignition\": {},}", "not JSON"),
        ("{\"a\": {\"entries\": {\"b\": {\"content\": \"\", \"perm\": 600}}}}", "`a/b`: `perm`"),
        ("{\"a\": {\"content\": {}}}", "`content`, as a string"),
        ("scripts/web.sh", "the name of a file"),
        ("https://example.com/web.yaml", "`#include`"),
        ("IyEvYmluL3NoCg==", "base64"),
    ] {
        let found = of_userdata(text);
        assert!(matches!(&found[..], [only] if only.contains(cause)), "{text}: {found:?}");
    }
}

#[test]
fn good_userdata_gets_none() {
    for text in [
        "",
        "a secret for our own program",
        "#cloud-config",
        "#cloud-config\n# fqdn: {{ v1.local_hostname }}\n",
        "\n#Cloud-Config\r\nwrite_files:\r\n- {content: !!binary /w==, permissions: '0600'}\r\n",
        "#cloud-config\n---\nruncmd:\n- [ls, -l]\n- 'echo a: b'\n",
        "#cloud-config-archive\n- type: text/x-shellscript\n",
        "## template: jinja\n#cloud-config\nfqdn: {{ v1.local_hostname }}\n",
        "#!/bin/bash -eu\ndocker ps --format '{{ .ID }}'\n",
        "#!/usr/bin/env python3\nprint()\n",
        "#!ipxe\r\nchain next\r\n",
        "#include\nhttps://example.com/a\n",
        "\u{feff}#ps1_sysnative\r\nRestart-Computer\r\n",
        "Content-Type: multipart/mixed; boundary=b\nMIME-Version: 1.0\n\n--b\n\nruncmd: []\n--b--",
        "{\"ignition\": {\"version\": \"3.6.0-experimental\"}, \"storage\": {\"files\": []}}",
        "\u{feff}{\"a\": {\"perm\": \"0700\", \"entries\": {\"b\": {\"Content\": \"\"}}}}",
        "{\"role\": \"web\"}",
        "version: v1alpha1\nmachine: {type: worker}\n",
        "[settings.kubernetes]\ncluster-name = 'a'\n",
    ] {
        assert_eq!(of_userdata(text), [""; 0], "{text}");
    }
}

#[test]
fn good_fields_get_none() {
    for fields in [
        "metadata: {boot: uefi, networks: [a], tag: v1, role: null, hostname: a.example}",
        "metadata: {ssh_keys: [\"# ops\\nfrom=\\\"10.*\\\" ssh-rsa AAAAB3 AAAA-team\"], public_keys: 1}",
        "metadata: null",
        "userdata: |\n  #!/bin/sh\n  #!/bin/bash\n# userdata: |\n#   #cloud-config",
    ] {
        assert_eq!(of_fields(fields), [""; 0], "{fields}");
    }
}

#[test]
fn the_examples_and_the_docs_samples_get_none() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..");
    let read = |path: &str| fs::read_to_string(root.join(path)).unwrap();
    let equinix: serde_json::Value =
        serde_json::from_str(&read("examples/equinix-record.json")).unwrap();
    let record = json!({"instances": [{"name": "a", "metadata": equinix["metadata"]}]});
    let mut samples = vec![read("examples/fleet.yaml"), record.to_string()];
    let page = read("docs/inventory.md");
    let blocks = page.split("```").filter_map(|block| block.split_once('\n'));
    samples.extend(blocks.filter(|(kind, _)| ["yaml", "csv"].contains(kind)).map(|it| it.1.into()));
    assert!(samples.len() >= 4);
    for sample in samples {
        assert_eq!(warnings(&sample), [""; 0], "{sample}");
    }
}

proptest! {
    #[test]
    fn no_warning_repeats_a_secret(
        text in "(#!/bin/sh|#cloud-config|## template: jinja|\u{feff}|\\{\"a\": |runcmd: |é|hush|[ \n\r\"\\[}&*-]){0,8}",
    ) {
        // A key may be named, so the secret never stands before a colon.
        prop_assert!(!of_userdata(&text).concat().contains("hush"));
    }
}
