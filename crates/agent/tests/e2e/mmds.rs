//! The layouts of an MMDS store, each with and without `imds_compat`.

use std::{fs, sync::Arc};

use axum::response::Response;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{
    cloud::{Cloud, LINK_LOCAL, reply},
    clouds::KEYS,
    machine::{Machine, machine},
};

#[derive(Default)]
struct Store {
    data: Value,
    imds_compat: bool,
}

impl Store {
    fn answer(&self, path: &str) -> Option<Response> {
        match self.data.pointer(path.trim_end_matches('/'))? {
            value if !self.imds_compat => reply(200, &value.to_string()),
            Value::String(text) => reply(200, text),
            Value::Object(members) => {
                let slash = |value: &Value| if value.is_object() { "/" } else { "" };
                let names = members.iter().map(|(name, value)| format!("{name}{}", slash(value)));
                reply(200, &names.collect::<Vec<_>>().join("\n"))
            }
            _ => reply(501, "Cannot retrieve value. The value has an unsupported type."),
        }
    }
}

fn start(machine: &Machine) -> (Cloud, Arc<Mutex<Store>>) {
    let store = Arc::<Mutex<Store>>::default();
    let served = store.clone();
    let cloud = Cloud::start_with(machine, LINK_LOCAL, &[], move |request| {
        served.lock().answer(request.line.strip_prefix("GET ")?)
    });
    (cloud, store)
}

#[test]
fn every_layout_gives_the_same_files_as_json_and_as_text() {
    let keys = json!(["k 1", "k 2"]);
    let indexed = json!({"0": {"openssh-key": "k 1"}, "1": {"openssh-key": "k 2"}});
    let named = json!({"ann@a": "k 1", "ops/b~": ["k 2"]});
    let tree = |keys| json!({"meta-data": {"local-hostname": "vm", "public-keys": keys}, "user-data": "data"});
    let stores = [
        json!({"latest": tree(&indexed)}),
        json!({"latest": tree(&keys)}),
        json!({"2009-04-04": {}, "2021-03-23": tree(&named)}),
        tree(&keys),
        json!({"latest": {"meta-data": "local_hostname: vm\npublic-keys: [k 1, k 2]", "user-data": "data"}}),
        json!({"hostname": "vm", "ssh_keys": keys, "userdata": "data"}),
        json!({"local-hostname": "vm", "public-keys": "k 1\nk 2", "user-data": "data"}),
    ];
    machine(|machine| {
        let (_cloud, store) = start(machine);
        for data in stores {
            let metadata = data.to_string();
            let mut files = vec![
                ("provider", "MMDS"),
                ("hostname", "vm"),
                ("metadata 600", &metadata),
                ("userdata", "data"),
                (KEYS, "k 1\nk 2\n"),
            ];
            if metadata.contains(r#""meta-data":{"#) || data["hostname"].is_string() {
                files.push(("local_hostname", "vm"));
            }
            for imds_compat in [false, true] {
                *store.lock() = Store { data: data.clone(), imds_compat };
                _ = fs::remove_dir_all("/run/config");
                machine.exits(0, &["mmds"]);
                machine.has_files(&files);
            }
        }
    });
}

#[test]
fn a_text_store_is_waited_for_and_read_as_far_as_it_has_text() {
    machine(|machine| {
        let (_cloud, store) = start(machine);
        store.lock().imds_compat = true;
        let mut agent = machine.start(&["-v", "mmds", "--timeout=1h"]);
        agent.wait_for("is empty");
        let tree = json!({"motd": {"content": "hello"}});
        store.lock().data = json!({"userdata": tree, "cpus": 2, "a b": "out of reach"});
        assert!(agent.wait().success());
        assert_eq!(machine.read("motd").unwrap(), "hello");
        assert_eq!(machine.read("metadata").unwrap(), json!({"userdata": tree}).to_string());
    });
}

#[test]
fn a_text_store_that_is_too_large_to_walk_is_read_by_ec2s_paths() {
    machine(|machine| {
        let (_cloud, store) = start(machine);
        let large = "x".repeat(9 << 20);
        let latest = json!({"meta-data": {"local-hostname": "vm"}});
        let data = json!({"a": large, "b": large, "latest": latest});
        *store.lock() = Store { data, imds_compat: true };
        machine.exits(0, &["mmds"]);
        machine.has_files(&[("provider", "MMDS"), ("hostname", "vm"), ("local_hostname", "vm")]);
    });
}
