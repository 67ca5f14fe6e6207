//! Inventories in CSV, as spreadsheets and people save them.

#![allow(clippy::unwrap_used)]

use std::path::Path;

use firstlight_manifest::Manifest;
use firstlight_model::{InstanceSpec, Limits};
use proptest::prelude::*;

const CLEAN: &str = "name,mac,address,hostname,profile,once,tags,ssh_key\n\
    web-1,52:54:00:ab:cd:01,192.0.2.10,web.example,live,yes,web|café,ssh-ed25519 AAAA ops\n\
    007,52:54:00:ab:cd:02 52:54:00:ab:cd:03,,,,,,\n";

const AS_YAML: &str = "instances:
- name: web-1
  macs: [52:54:00:ab:cd:01]
  addresses: [192.0.2.10]
  metadata: {hostname: web.example, tags: [web, café], ssh_keys: [ssh-ed25519 AAAA ops]}
  boot: {profile: live, once: true}
- {name: '007', macs: [52:54:00:ab:cd:02, 52:54:00:ab:cd:03]}";

fn load(file: &str, bytes: impl AsRef<[u8]>) -> Result<Manifest, String> {
    let mut manifest = Manifest::default();
    let added = manifest.add(Path::new(file), bytes.as_ref(), &Limits::default());
    added.map(|()| manifest).map_err(|error| error.to_string())
}

fn specs(file: &str, bytes: impl AsRef<[u8]>) -> Vec<InstanceSpec> {
    load(file, bytes).unwrap().batch.into_parts().1
}

#[test]
fn however_it_is_saved_it_means_the_same_as_the_manifest() {
    let headings = CLEAN.lines().next().unwrap();
    let saved = [
        CLEAN.to_owned(),
        format!("\u{feff}sep=;\r\n{}", CLEAN.replace(',', ";").replace('\n', "\r\n")),
        CLEAN.replace(',', "\t").replace('\n', "\r"),
        format!(
            "Name\nMachines, rack 4,,\n,,,\n\n{}# retired,x\n{headings}",
            CLEAN.replace('\n', "\n,,\n")
        ),
        CLEAN.replace(headings, "Name,MAC Address 1,IPv4,Host name,PROFILE,Once?,Tags,SSH-Key"),
        CLEAN.replace(',', " ,\u{a0}").replace("007", "=\"007\"").replace("yes", "TRUE"),
        CLEAN.replace("52:54:00:ab:cd:01", "'5254.00AB.CD01").replace("web|café", "\"web, café\""),
        CLEAN.replace(",,,,,,", ",N/A,-,#N/A,NULL,-,-"),
        CLEAN.replace(",,,,,,", ""),
        CLEAN.replace(',', ", ").replace("web|café", "\"web, café\""),
        CLEAN.replace("address", "IP addr").replace("ssh_key", "SSH public keys"),
        format!("# {headings},userdata_file\n{CLEAN}"),
        format!("#{CLEAN}"),
        CLEAN.replace("192.0.2.10", "192.0.2.10/24").replace("web.example", "web.example."),
        CLEAN.replace("192.0.2.10", "192.0.2.10/255.255.255.0").replace("yes", "WAHR"),
        CLEAN.replace("52:54:00:ab:cd:01", "52 54 00 AB CD 01").replace(":00:", ":0:"),
        CLEAN.replace(
            headings,
            "Name,NIC1 MAC,Primary IPv4,hostname,profile,Install once?,tags,authorized_keys",
        ),
        CLEAN
            .replace(headings, "Server name,MAC-Adresse,Adresse IP,FQDN,profile,once,tags,ssh_key"),
        CLEAN.replace(headings, &format!("{headings}\n---,---,:--,--:,---,---,---,---")),
        CLEAN
            .replace("ssh_key", "ssh_key,mac 2")
            .replace(" 52:54:00:ab:cd:03,,,,,,", ",,,,,,,525400abcd03"),
    ];
    let expected = specs("m.yaml", AS_YAML);
    for text in saved {
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert!(specs("m.CSV", &text) == expected, "{text}");
        assert!(specs("-", &text) == expected, "{text}");
        assert!(specs("m.txt", utf16) == expected, "{text}");
    }
}

#[test]
fn the_operators_own_columns_are_named_and_may_be_in_any_code_page() {
    let manifest = load("m.csv", b"ID;Hostname;B\xfcro\n#1;web-1;K\xf6ln\n").unwrap();
    assert_eq!(manifest.batch.specs()[0].instance.name.as_deref(), Some("web-1"));
    assert!(manifest.warnings[0].to_string().starts_with("m.csv:1: ignoring columns: \"ID\", \"B"));
}

#[test]
fn a_column_without_a_heading_and_a_table_without_machines_get_a_warning() {
    for (text, warning) in [
        (",name,,mac\n,a,192.0.2.1,", "m.csv:1: ignoring columns: number 3 (no heading)"),
        ("Fleet\nname,mac\n,\n", "m.csv:2: no machine follows the headings"),
    ] {
        let warnings = load("m.csv", text).unwrap().warnings;
        assert_eq!(warnings.iter().map(ToString::to_string).collect::<Vec<_>>(), [warning]);
    }
}

#[test]
fn what_could_be_misread_is_refused_with_its_line() {
    for (text, message) in [
        (&b"web-1,525400123456"[..], "1: found no row of headings"),
        (b"Fleet\nname,adress\n", "2: unknown column \"adress\"; did you mean `address`?"),
        (b"name,profile,Profile\n", "1: there are two `profile` columns"),
        (b"name,tags\r\r\ra,web,db", "4: the row has more cells than there are headings"),
        (b"name,notes\r\n\r\na,\"x\r\ny\"\r\nb,\"open\r\nc,d", "5: a quote is opened here"),
        (b"name;mac\na;5,254E+11", "2: mac: \"5,254E+11\" is a MAC that a spreadsheet took"),
        (b"name,mac\na,1122334455", "2: mac: \"1122334455\" is a MAC that a spreadsheet took"),
        (b"name,mac\n,525400123456", "2: the row has no name"),
        (b"name,tags\na,caf\xe9", "2: tags: not valid UTF-8 text; save the file as CSV UTF-8"),
        (b"name,hostname\na,to do", "2: hostname: \"to do\" is not a host name"),
        (b"name,ssh_key\na,~/.ssh/id.pub", "2: ssh_key: expected a public key"),
        (b"name,ssh_key\na,ssh-rsa AAAA a; ssh-rsa AAAA b", "2: ssh_key: one line holds several"),
        (b"name,ssh_key\na,\"ssh-rsa AAAAB3\nNzaC1 a\"", "2: ssh_key: expected a public key"),
        (b"name,profile,once\na,live,maybe", "2: once: \"maybe\" is neither"),
        (b"name,ip\na,10.0.0.1\n\nb,10.0.0.1", "4: instances[1].addresses: 10.0.0.1 is also in"),
        (b"name,notes\na,\nTotal,1", "3: name: \"Total\" looks like a row of sums"),
        (b"name;ip\na;192168100101", "2: address: \"192168100101\" is an address that has become"),
        (b"name,tags\na,b\ntags,name\nc,d", "3: these headings differ from the first"),
        (b"1790000000 02:00:00:00:00:01 192.0.2.1 a *\n", "1: this is dnsmasq's lease file"),
        (b"# leases\nlease 192.0.2.1 {\n  ends never;\n}\n", "1: this is a DHCP server's file"),
        (b"<!DOCTYPE html><title>Sign in</title>", "1: this is a web page"),
        (b"\xff\xfen\0\n\0a", "2: not valid UTF-16 text"),
        (b"PK\x03\x04", "1: this is a workbook"),
    ] {
        let error = load("m.csv", text).err().unwrap();
        assert!(error.starts_with(&format!("m.csv:{message}")), "{error}");
    }
}

/// Each instance's name, MACs and addresses.
fn claims(text: &str) -> Vec<String> {
    let describe = |InstanceSpec { instance, .. }| {
        let macs = instance.macs.iter().map(ToString::to_string);
        let addresses = instance.addresses.iter().map(ToString::to_string);
        instance.name.iter().cloned().chain(macs).chain(addresses).collect::<Vec<_>>().join(" ")
    };
    specs("m.csv", text).into_iter().map(describe).collect()
}

fn warnings(text: &str) -> Vec<String> {
    load("m.csv", text).unwrap().warnings.iter().map(ToString::to_string).collect()
}

#[test]
fn a_clean_table_gets_no_warning() {
    assert_eq!(warnings(&format!("Rack 4,,\n{CLEAN}# spare from here on,,,,,,,\n")), [""; 0]);
}

#[test]
fn another_devices_mac_or_address_is_not_the_machines() {
    let row = "a,02:00:00:00:00:01,192.0.2.1,02:00:00:00:00:02,192.0.2.2";
    for headings in [
        "Host,LOM1 MAC Address,eth0 IP,iDRAC MAC,iDRAC IP",
        "hostname,hwaddr,ip,IPMI LAN MAC,Mgmt IP",
        "fqdn,pxe_mac,ip_addresses,iLO MAC Address,power_address",
        "Name,boot_interface.mac_address,Primary IP,Switch port MAC,PXE server IP",
        ",Host,,iDRAC,\nName,MAC,IP,MAC,IP",
    ] {
        let text = format!("{headings}\n{row}\n");
        assert_eq!(claims(&text), ["a 02:00:00:00:00:01 192.0.2.1"], "{headings}");
        assert!(warnings(&text)[0].contains("ignoring columns"), "{headings}");
    }
}

#[test]
fn a_machine_whose_cells_look_like_headings_is_still_a_machine() {
    assert_eq!(claims("name,os\na,linux\nserver,mac\n"), ["a", "server"]);
}

#[test]
fn a_heading_in_a_legacy_code_page_is_understood() {
    let spanish = specs("m.csv", b"Nombre;Direcci\xf3n IP\na;192.0.2.1\n");
    assert_eq!(spanish, specs("m.csv", "name,ip\na,192.0.2.1\n"));
}

#[test]
fn of_keas_log_only_the_current_leases_count() {
    let text = "address,hwaddr,valid_lifetime,subnet_id,hostname,state
192.0.2.1,02:00:00:00:00:01,600,1,a,0
192.0.2.2,02:00:00:00:00:02,600,1,b,0
192.0.2.1,02:00:00:00:00:01,600,1,a,0
192.0.2.2,02:00:00:00:00:02,0,1,b,0
192.0.2.3,02:00:00:00:00:02,600,1,b,0
192.0.2.4,02:00:00:00:00:04,600,1,c,2
";
    assert_eq!(claims(text), ["a 02:00:00:00:00:01 192.0.2.1", "b 02:00:00:00:00:02 192.0.2.3"]);
    let ended = |line| format!("m.csv:{line}: skipping a lease that has ended");
    assert_eq!(warnings(text), [ended(5), ended(7)]);
}

#[test]
fn a_row_that_is_skipped_or_doubtful_gets_a_warning_with_its_line() {
    for (text, applied, warning) in [
        ("name,ip\n,192.0.2.1\na,192.0.2.2", "a 192.0.2.2", "2: skipping a row that has no name"),
        ("name,tags\n#b,x\na,y", "a", "2: skipping a row that starts with #"),
        ("name,ip,tags\n#b,192.0.2.1\na,,", "a", "2: skipping a row that starts with #"),
        ("b,192.0.2.1\nname,ip\na,", "a", "1: skipping a row above the headings"),
        ("name,ip\na,192.0.2.8/31", "a 192.0.2.8/31", "2: address: 192.0.2.8/31 also claims its"),
        ("name,ip\na,2001:db8::/127", "a 2001:db8::/127", "2: address: 2001:db8::/127 also claims"),
        ("name,ip\na,0.0.0.0", "a 0.0.0.0", "2: address: no machine has the address"),
        ("name,profile,once\na,live", "a", "2: the row has 2 of 3 cells"),
        ("name,profile,once\na,,yes", "a", "2: once: has no effect without a profile"),
        ("name,NIC2 MAC\na,TBD", "a", "2: ignoring a cell: mac: \"TBD\" is not"),
        ("name,ip,note\na,,\"19\nb,192.0.2.1,3.5\" bay", "a", "2: a quote opens here"),
    ] {
        assert_eq!(claims(text), [applied], "{text}");
        let all = warnings(text);
        assert!(all.last().unwrap().starts_with(&format!("m.csv:{warning}")), "{all:?}");
    }
}

#[test]
fn every_error_is_named_at_once() {
    let text = "name,mac,ip\na,x,y\nb,,192.0.2.1\nc d,,\ne,,192.0.2.1\nf,,,g\n";
    let error = load("m.csv", text).err().unwrap();
    let lines: Vec<_> = error.lines().map(|line| line.split(':').nth(1).unwrap()).collect();
    assert_eq!(lines, ["2", "2", "4", "5", "6"], "{error}");
    assert!(error.contains("192.0.2.1 is also in instances[1] (b), at m.csv:3"), "{error}");
}

#[test]
fn a_manifest_that_holds_a_table_is_still_a_manifest() {
    let text = "instances:\n- name: a\n  userdata: |\n    name,mac\n    b,525400123456\n";
    assert_eq!(specs("-", text), specs("m.yaml", text));
}

proptest! {
    #[test]
    fn any_text_gives_instances_or_a_line_that_it_has(
        body in "(name|mac|ip|a|é|#|-|10.0.0.2/31|\"|,|;|\t|\r|\n| |\u{feff}|\0){0,30}",
    ) {
        let text = format!("name,tags\n{body}");
        for error in load("m.csv", &text).err().unwrap_or_default().lines() {
            let line: usize = error.split(':').nth(1).unwrap().parse().unwrap();
            prop_assert!(line <= text.split(['\r', '\n']).count(), "{error}");
        }
    }
}
