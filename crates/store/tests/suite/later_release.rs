//! What a later release has stored is passed over by reads, and kept by writes.

use firstlight_model::{Event, InstanceSpec, Key, Kind, Limits, Profile, Step};
use firstlight_store::{Filter, Precondition, Store};
use jiff::Timestamp;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::site::{Engine, Site, on_both_engines, open, specs};

on_both_engines!(
    new_columns_stop_no_write_and_outlive_each,
    new_kinds_of_profile_claim_and_log_row_are_passed_over,
    new_steps_are_passed_over_and_end_no_page,
);

const ID: Uuid = Uuid::from_u128(1);
const TABLES: [&str; 7] =
    ["instances", "claims", "tags", "profiles", "changes", "events", "secrets"];

const CHANGE: &str = "(revision, made_at, instance_id, deleted, parts, claims, gained, released, \
                      asked_at, profile_name, profile_body)";

fn profile(kernel: &str) -> Profile {
    Profile::from_json(&json!({"name": "p", "kernel": kernel})).unwrap()
}

fn event(step: Step) -> Event {
    Event::new(Timestamp::UNIX_EPOCH, step, "")
}

async fn fill(store: &Store) {
    let instance =
        json!([{"id": ID, "addresses": ["10.0.0.1"], "metadata": {"tags": ["t"], "n": 1}}]);
    store.apply(vec![profile("old")], specs(instance), false).await.unwrap();
}

/// A replica reads on through the change. A SQLite file is changed between two runs.
async fn after(site: &Site, engine: Engine, store: Store, sql: &str) -> Store {
    if engine == Engine::Sqlite {
        drop(store);
        site.execute(sql);
        return site.open(0).await;
    }
    site.execute(sql);
    store.catch_up().await.unwrap();
    store
}

async fn new_columns_stop_no_write_and_outlive_each(engine: Engine) {
    let (site, store) = open(engine, 0).await;
    fill(&store).await;
    let sql = TABLES.map(|table| format!("ALTER TABLE {table} ADD COLUMN later TEXT;")).concat()
        + "CREATE TABLE pools (name TEXT);
           UPDATE instances SET later = 'kept', macs = 'guid:1'; UPDATE profiles SET later = 'kept'";
    let store = after(&site, engine, store, &sql).await;

    let patch = json!({"addresses": ["10.0.0.2"], "metadata": {"tags": ["u"]}});
    let edit = move |old: &_| InstanceSpec::patched(old, &patch, &Limits::default());
    store.update(Key::Id(ID), Precondition::None, edit).await.unwrap();
    assert!(store.record_phone_home(ID).await.unwrap());
    store.put_profile(profile("new"), Precondition::None).await.unwrap();
    store.append_events(vec![event(Step::Dhcp)]).await.unwrap();
    assert_eq!(store.secret("s", vec![1]).await.unwrap(), [1]);
    assert_eq!(site.text("SELECT later FROM profiles"), "kept");

    // An instance goes with its last document only if it holds nothing else.
    let bare = Uuid::from_u128(2);
    store.apply(Vec::new(), specs(json!([{"id": bare}])), false).await.unwrap();
    for id in [ID, bare] {
        assert!(store.delete_document(id, Kind::Metadata).await.unwrap());
    }
    assert_eq!(store.instance_count(), 1);
    assert_eq!(site.text("SELECT later || ' ' || macs FROM instances"), "kept guid:1");
}

async fn new_kinds_of_profile_claim_and_log_row_are_passed_over(engine: Engine) {
    let (site, store) = open(engine, 0).await;
    fill(&store).await;
    let claim = match engine {
        Engine::Sqlite => "(claim, instance_id, created_at) SELECT 'serial:1', id, created_at",
        Engine::Postgres => "(claim, instance_id) SELECT 'serial:1', id",
    };
    let sql = format!(
        r#"UPDATE profiles SET body = '{{"name": "p", "kernel": "k", "firmware": {{"a": 1}}}}';
           INSERT INTO profiles (name, revision, body) VALUES ('disk', 4, '{{"name": "disk", "recipe": {{}}}}'),
                                       ('group/web', 5, '{{"match": {{}}}}');
           INSERT INTO changes {CHANGE} SELECT revision + 10, 1, NULL, FALSE, 0, '', '', '', NULL, name, body
               FROM profiles WHERE name = 'p';
           UPDATE changes SET revision = 3 WHERE revision > 10;
           INSERT INTO changes {CHANGE} SELECT revision, 1, NULL, FALSE, 0, '', '', '', NULL, name, body
               FROM profiles WHERE name <> 'p';
           INSERT INTO changes {CHANGE} VALUES (6, 1, NULL, TRUE, 0, '', '', '', NULL, 'pool/lab', NULL),
                                      (7, 1, NULL, FALSE, 0, '', '', '', NULL, NULL, NULL);
           INSERT INTO claims {claim} FROM instances;
           UPDATE instances SET revision = 8;
           INSERT INTO changes {CHANGE} SELECT 8, 1, id, FALSE, 4096, 'serial:1', 'serial:1', '', NULL, NULL,
               NULL FROM instances"#
    );
    let mut store = after(&site, engine, store, &sql).await;
    for _ in ["as it was", "after a restart"] {
        assert_eq!(store.latest_revision(), 8);
        let profiles: Vec<_> = store.profiles().iter().map(|it| json!(it.profile)).collect();
        assert_eq!(profiles, [json!({"name": "disk"}), json!({"name": "p", "kernel": "k"})]);
        assert!(store.by_address([10, 0, 0, 1].into()).await.unwrap().is_some());
        assert_eq!(store.list(Filter::default(), Uuid::nil(), 9).await.unwrap().records.len(), 1);
        store.export(|_| true).await.unwrap();
        drop(store);
        store = site.open(0).await;
    }
    store.put_profile(profile("new"), Precondition::None).await.unwrap();
    for sql in [
        "SELECT body FROM profiles WHERE name = 'p'",
        "SELECT profile_body FROM changes WHERE revision = 9",
    ] {
        let body: Value = serde_json::from_str(&site.text(sql)).unwrap();
        assert_eq!(body, json!({"name": "p", "kernel": "new", "firmware": {"a": 1}}));
    }
}

async fn new_steps_are_passed_over_and_end_no_page(engine: Engine) {
    let (site, store) = open(engine, 0).await;
    let steps = [Step::Dhcp, Step::Offer, Step::Offer, Step::Kernel, Step::Offer];
    store.append_events(steps.map(event).into()).await.unwrap();
    let sql = "UPDATE events SET step = 'phone' WHERE step = 'offer'";
    let store = after(&site, engine, store, sql).await;
    let steps = |events: Vec<Event>| events.iter().map(|event| event.step).collect::<Vec<_>>();
    assert_eq!(steps(store.events(Some(1), 1).await.unwrap()), [Step::Kernel]);
    assert_eq!(steps(store.events(None, 2).await.unwrap()), [Step::Dhcp, Step::Kernel]);
    assert_eq!(steps(store.stranger_events().await.unwrap()), [Step::Kernel, Step::Dhcp]);
    let timelines = store.timelines(vec![String::new()], 9).await.unwrap();
    assert_eq!(steps(timelines.concat()), [Step::Kernel, Step::Dhcp]);
}
