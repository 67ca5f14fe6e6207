//! Every statement gives the same answer on both engines.

use std::sync::mpsc;

use firstlight_model::{Event, Key, Profile, Step};
use firstlight_store::{Error, Exported, Filter, Outcome, Precondition, Store};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::site::{Engine, on_both_engines, open, specs};

on_both_engines!(
    a_record_reads_back_whole,
    searches_take_any_text,
    a_tag_leaves_with_its_instance,
    an_export_is_in_order_and_can_be_broken_off,
    a_long_manifest_sees_its_own_earlier_entries,
    events_are_bounded_and_in_order,
);

async fn apply(store: &Store, instances: Value) -> Vec<Outcome> {
    let report = store.apply(Vec::new(), specs(instances), false).await.unwrap();
    report.instances.iter().map(|applied| applied.outcome).collect()
}

async fn a_record_reads_back_whole(engine: Engine) {
    let (site, store) = open(engine, 0).await;
    let profile = Profile::from_stored(&json!({"name": "p", "kernel": "http://a.example/k"}));
    let instance = specs(json!([{
        "name": "a", "addresses": ["10.0.0.1", "2001:db8::/64"], "macs": ["52:54:00:00:00:01"],
        "tap": {"node": "n", "name": "tap0"}, "boot": {"profile": "p", "once": true},
        "require_token": true, "metadata": {"a": "\0"}, "userdata_base64": "AP8=",
        "vendordata": "", "network_config": {"version": 2}, "network_data": {"links": []},
    }]));
    let mut report = store.apply(vec![profile.unwrap()], instance, false).await.unwrap();
    let written = report.instances.remove(0).record;
    let secret = store.secret("s", vec![0, 1]).await.unwrap();
    drop(store);

    let store = site.open(0).await;
    let by_mac = store.by_mac(written.instance.macs[0]).await.unwrap().unwrap();
    let by_tap = store.by_tap(written.instance.tap.as_ref().unwrap()).await.unwrap().unwrap();
    assert_eq!([&*by_mac, &*by_tap], [&written; 2]);
    assert_eq!(store.secret("s", vec![2]).await.unwrap(), secret);
    let delete_profile = async || store.delete_profile("p".into(), Precondition::None).await;
    assert!(matches!(delete_profile().await, Err(Error::Conflict(_))));
    store.delete(Key::from("a"), Precondition::None).await.unwrap();
    delete_profile().await.unwrap();
    assert_eq!((store.profiles().len(), store.taps("n").len(), store.instance_count()), (0, 0, 0));
}

async fn searches_take_any_text(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let long: String = (0..400).map(|_| Uuid::new_v4().to_string()).collect();
    let fleet = [
        ("Web-1", json!({"tags": ["a", "a", "nul\0"]})),
        ("db", json!({"hostname": "WEB_ü%", "tags": ["b"]})),
        ("long", json!({"hostname": long, "tags": [long]})),
    ];
    let fleet = (1..).zip(fleet).map(|(n, (name, metadata))| {
        json!({"id": Uuid::from_u128(n), "name": name, "metadata": metadata})
    });
    apply(&store, fleet.collect()).await;
    let search = |text: &str| Filter { search: Some(text.into()), ..Filter::default() };
    let tag = |text: &str| Filter { tag: Some(text.into()), ..Filter::default() };
    let names = async |filter| -> Vec<String> {
        let page = store.list(filter, Uuid::nil(), 10).await.unwrap();
        page.records.into_iter().filter_map(|record| record.instance.name).collect()
    };
    assert_eq!(names(search("wEb")).await, ["Web-1", "db"]);
    assert_eq!(names(search("_ü%")).await, ["db"]);
    assert_eq!(names(search("\0'")).await, [""; 0]);
    assert_eq!(names(tag("nul\0")).await, ["Web-1"]);
    assert_eq!(names(tag(&long)).await, ["long"]);
    assert_eq!(names(Filter { name: Some("db".into()), ..Filter::default() }).await, ["db"]);
    apply(&store, json!([{"name": "db", "metadata": {"tags": ["a"]}}])).await;
    assert_eq!((names(tag("a")).await.len(), names(tag("b")).await.len()), (2, 0));
    let page = store.list(Filter::default(), Uuid::nil(), 2).await.unwrap();
    assert_eq!((page.records.len(), page.next), (2, Some(Uuid::from_u128(3))));

    apply(&store, json!([{"id": Uuid::max()}])).await;
    let (mut seen, mut next) = (Vec::new(), Some(Uuid::nil()));
    while let Some(from) = next {
        let page =
            store.list(Filter { by_name: true, ..Filter::default() }, from, 1).await.unwrap();
        seen.extend(
            page.records.into_iter().map(|record| record.instance.name.unwrap_or_default()),
        );
        next = page.next;
    }
    assert_eq!(seen, ["", "Web-1", "db", "long"]);
}

async fn a_tag_leaves_with_its_instance(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let [one, two] = [1, 2].map(Uuid::from_u128);
    let tagged = |id| json!({"id": id, "metadata": {"tags": ["web"]}});
    apply(&store, json!([tagged(one), tagged(two)])).await;
    store.delete(Key::Id(one), Precondition::None).await.unwrap();
    apply(&store, json!([{"id": one}])).await;
    let filter = Filter { tag: Some("web".into()), ..Filter::default() };
    let page = store.list(filter, Uuid::nil(), 10).await.unwrap();
    assert_eq!(page.records.iter().map(|record| record.instance.id).collect::<Vec<_>>(), [two]);
}

async fn an_export_is_in_order_and_can_be_broken_off(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    apply(&store, json!([{"name": "a"}, {"name": "B"}, {"id": Uuid::max()}, {"name": "a-1"}]))
        .await;
    for wanted in [2, 4] {
        let (sender, names) = mpsc::channel();
        let mut count = 0;
        let visit = move |exported| {
            let Exported::Instance(record) = exported else { return true };
            sender.send(record.instance.name.unwrap_or_default()).unwrap();
            count += 1;
            count < wanted
        };
        store.export(visit).await.unwrap();
        assert_eq!(names.iter().collect::<Vec<_>>(), ["", "B", "a", "a-1"][..wanted]);
    }
}

/// On PostgreSQL a manifest is read ahead for, in pieces.
async fn a_long_manifest_sees_its_own_earlier_entries(engine: Engine) {
    const LENGTH: u128 = 600;
    let (_site, store) = open(engine, 0).await;
    let address = |n: u128| format!("10.0.{}.{}", n / 256, n % 256);
    for (shift, outcome) in [(0, Outcome::Created), (1, Outcome::Updated), (1, Outcome::Unchanged)]
    {
        let fleet = (0..LENGTH).map(|n| {
            let next = (n + shift) % LENGTH;
            json!({"id": Uuid::from_u128(n), "name": format!("m{next}"), "addresses": [address(next)]})
        });
        assert_eq!(apply(&store, fleet.collect()).await, [outcome; LENGTH as usize]);
    }
    for n in 0..LENGTH {
        let record = store.by_address(address(n).parse().unwrap()).await.unwrap().unwrap();
        assert_eq!(record.instance.name, Some(format!("m{n}")));
        assert_eq!(record.instance.id.as_u128(), (n + LENGTH - 1) % LENGTH);
    }
}

async fn events_are_bounded_and_in_order(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let event = |n: usize| Event::new(jiff::Timestamp::UNIX_EPOCH, Step::Dhcp, n.to_string());
    let own = (0..70).map(|n| Event { instance: Some(Uuid::max()), ..event(n) });
    let stranger = Event { mac: "52:54:00:00:00:01".parse().ok(), refused: true, ..event(70) };
    store.append_events(own.chain([stranger.clone()]).collect()).await.unwrap();
    let timeline = store.timelines(vec![Uuid::max().to_string()], 100).await.unwrap().remove(0);
    assert_eq!((timeline.len(), timeline[0].detail.as_str()), (64, "69"));
    let last = [Event { number: 71, ..stranger }];
    assert_eq!(store.stranger_events().await.unwrap(), last);
    assert_eq!(store.events(Some(70), 9).await.unwrap(), last);
    assert_eq!(store.events(None, 1).await.unwrap(), last);
    assert_eq!(store.events(Some(u64::MAX), 9).await.unwrap(), []);
}
