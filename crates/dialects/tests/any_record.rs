//! What holds for every record, however odd its fields.

#![allow(clippy::unwrap_used)]

use firstlight_dialects::{Dialect, Route, Settings, gce};
use firstlight_manifest::parse_yaml;
use firstlight_model::{Instance, JsonText, Record};
use http::Method;
use proptest::{collection::vec, option, prelude::*};
use serde_json::{Value, json};

fn any_text() -> impl Strategy<Value = String> {
    prop_oneof![
        "(?s).{0,10}",
        "[ \n\r\t#:'\"\\\\a=/?%.|\u{7f}\u{85}\u{2028}\u{feff}-]{0,6}",
        "(no|null|~|0644|1e3|12:34|2026-01-01|<<|security-credentials|attributes)",
        "(10\\.0\\.0\\.[1-3]|fd00::[12]|52:54:00:00:00:0[12]|eth0|bond0|24)",
    ]
}

/// Mostly the fields that dialects read, each with a value of any type.
fn any_document() -> impl Strategy<Value = Value> {
    const KEYS: &str = "(id|hostname|plan|facility|region|availability_zone|tags|ssh_keys|spot|\
        termination_time|operating_system|slug|license_activation|customdata|iam|role|\
        access_key_id|secret_access_key|network|interfaces|addresses|address|mac|name|bond|cidr)";
    let leaf = prop_oneof![
        1 => Just(Value::Null),
        1 => any::<bool>().prop_map(Value::from),
        1 => any::<i32>().prop_map(Value::from),
        6 => any_text().prop_map(Value::from),
    ];
    let members = |inner| vec((prop_oneof![4 => KEYS, 1 => any_text()], inner), 0..7);
    let value = leaf.prop_recursive(3, 24, 5, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::from),
            members(inner).prop_map(Value::from_iter)
        ]
    });
    prop_oneof![1 => value.clone(), 9 => members(value.boxed()).prop_map(Value::from_iter)]
}

fn record(metadata: Option<&Value>, userdata: Option<Vec<u8>>) -> Record {
    let instance = Instance {
        addresses: vec!["192.0.2.1".parse().unwrap()],
        macs: vec!["52:54:00:12:34:56".parse().unwrap()],
        metadata: metadata.map(JsonText::new),
        userdata: userdata.map(Into::into),
        ..Instance::default()
    };
    Record { instance, ..Record::default() }
}

/// Follows listings from `start` as a client would, and returns how many paths answered.
fn crawl(start: &str, get: &dyn Fn(&str) -> Option<String>) -> usize {
    let body = get(start).unwrap_or_else(|| panic!("{start} is listed, and does not answer"));
    let entries = body.lines().filter(|_| start.ends_with('/'));
    let path = |entry: &str| match entry.split_once('=') {
        Some((index, _)) => format!("{start}{index}/"),
        None => format!("{start}{entry}"),
    };
    1 + entries.map(|entry| crawl(&path(entry), get)).sum::<usize>()
}

proptest! {
    #[test]
    fn every_listed_path_answers(
        document in option::weighted(0.9, any_document()),
        userdata in option::of(vec(any::<u8>(), 0..4)),
    ) {
        let record = record(document.as_ref(), userdata);
        let dialects = [Dialect::Hollow, Dialect::Ec2, Dialect::NoCloud, Dialect::OpenStack];
        let trees = dialects.map(|dialect| (dialect, dialect.render(&record, &Settings::default())));
        let get = |path: &str| {
            let body = match Route::of(&Method::GET, path)? {
                Route::Page(dialect, rest) => {
                    trees.iter().find(|tree| tree.0 == dialect)?.1.get(rest)?.body.clone()
                }
                Route::Gce(rest) => gce::answer(&record, rest, &gce::Query::default())?.page.body,
                Route::Document(kind) => record.instance.document(kind)?.clone(),
                other => panic!("{path} is {other:?}"),
            };
            Some(String::from_utf8_lossy(&body).into_owned())
        };
        crawl("/2009-04-04/", &get);
        for start in ["/latest/", "/nocloud/", "/openstack/latest/", "/computeMetadata/v1/"] {
            prop_assert!(crawl(start, &get) > 3, "{}", start);
        }
        for leaf in ["/2009-04-04/meta-data/instance-id", "/latest/meta-data/local-hostname"] {
            let text = get(leaf).unwrap();
            prop_assert!(!text.is_empty() && !text.contains('\n'), "{:?}", text);
        }
    }

    #[test]
    fn yaml_replies_hold_the_text_that_went_in(text in any_text(), own in any_document()) {
        let line = format!("a{}z", text.replace(['\r', '\n'], ""));
        let mut record = record(Some(&json!({"id": line, "hostname": line, "ssh_keys": [line]})), None);
        let config = json!({"version": 2, "text": text, "more": own});
        record.instance.network_config = Some(JsonText::new(&config));
        let seed = Dialect::NoCloud.render(&record, &Settings::default());
        let read = |name| parse_yaml(str::from_utf8(&seed.get(name).unwrap().body).unwrap()).unwrap();
        let meta_data = read("meta-data");
        for value in [&meta_data["instance-id"], &meta_data["local-hostname"], &meta_data["public-keys"][0]] {
            prop_assert_eq!(value, &line);
        }
        prop_assert_eq!(read("network-config"), config);
    }
}
