//! The store's rules about order and conflicts.

use std::sync::Arc;

use firstlight_model::{Document, JsonText, Key, Kind};
use firstlight_store::{Asked, Error, Filter, Outcome, Precondition, Push, Store};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::site::{Engine, on_both_engines, open, specs};

on_both_engines!(
    the_updated_at_guard_compares_times_not_text,
    a_reply_yields_to_later_writes_and_deletes,
    a_reply_fills_in_a_document_but_keeps_later_addresses,
    of_two_replies_the_one_asked_for_last_wins_in_either_order,
    a_reader_never_gets_what_was_written_after_its_address_left,
    apply_swaps_names_and_addresses_and_is_repeatable,
    a_conflict_undoes_the_whole_apply,
    no_write_stores_an_id_twice,
    the_cache_keeps_to_its_size,
);

const A: Uuid = Uuid::from_u128(0xa);
const B: Uuid = Uuid::from_u128(0xb);

fn metadata(id: Uuid, address: &str, document: Value) -> Push {
    let document = Document::Metadata(JsonText::new(&document));
    Push { id, addresses: vec![address.parse().unwrap()], document }
}

fn ask(store: &Store) -> Asked {
    Asked { revision: store.latest_revision(), at: jiff::Timestamp::now() }
}

async fn seen_from(store: &Store, ip: &str) -> Option<Value> {
    let record = store.by_address(ip.parse().unwrap()).await.unwrap()?;
    record.instance.metadata.as_ref().map(JsonText::to_value)
}

async fn the_updated_at_guard_compares_times_not_text(engine: Engine) {
    let (_site, store) = open(engine, 1 << 20).await;
    for (time, applied) in [
        ("2026-01-01T12:00:00Z", true),
        ("2026-01-01T13:00:00+02:00", false),
        ("2026-01-01T08:00:00-04:00", true),
        ("2026-01-01T12:00:00.5Z", true),
        ("2026-01-01 12:00:00", false),
        ("soon", true),
    ] {
        let push = metadata(A, "10.0.0.1", json!({"updated_at": time}));
        assert_eq!(store.push(push).await.unwrap(), applied, "{time}");
    }
}

async fn a_reply_yields_to_later_writes_and_deletes(engine: Engine) {
    let (_site, store) = open(engine, 1 << 20).await;
    let asked = ask(&store);
    store.push(metadata(A, "10.0.0.0/24", json!("pushed"))).await.unwrap();
    store.store_reply(metadata(A, "10.0.0.1", json!("reply")), asked).await.unwrap();
    store.store_reply(metadata(B, "10.0.0.1", json!("other")), asked).await.unwrap();
    assert_eq!(seen_from(&store, "10.0.0.1").await, Some(json!("pushed")));

    let asked = ask(&store);
    store.delete_document(A, Kind::Metadata).await.unwrap();
    store.store_reply(metadata(A, "10.0.0.1", json!("reply")), asked).await.unwrap();
    assert_eq!(store.by_id(A).await.unwrap(), None);
}

async fn a_reply_fills_in_a_document_but_keeps_later_addresses(engine: Engine) {
    let (_site, store) = open(engine, 1 << 20).await;
    let asked = ask(&store);
    let userdata =
        Push { document: Document::Userdata("u".into()), ..metadata(A, "10.0.0.2", json!(0)) };
    store.push(userdata).await.unwrap();
    store.store_reply(metadata(A, "10.0.0.1", json!("reply")), asked).await.unwrap();
    assert_eq!(seen_from(&store, "10.0.0.1").await, None);
    assert_eq!(seen_from(&store, "10.0.0.2").await, Some(json!("reply")));
}

async fn of_two_replies_the_one_asked_for_last_wins_in_either_order(engine: Engine) {
    for order in [[0, 1], [1, 0]] {
        let (_site, store) = open(engine, 1 << 20).await;
        let first = ask(&store);
        let asked = [first, Asked { at: first.at + jiff::SignedDuration::from_millis(1), ..first }];
        for n in order {
            store.store_reply(metadata(A, "10.0.0.1", json!(n)), asked[n]).await.unwrap();
        }
        assert_eq!(seen_from(&store, "10.0.0.1").await, Some(json!(1)));
    }
}

async fn a_reader_never_gets_what_was_written_after_its_address_left(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let store = Arc::new(store);
    let writer = store.clone();
    let writes = tokio::spawn(async move {
        // Each move waits out a lease on PostgreSQL.
        for _ in 0..if engine == Engine::Sqlite { 200 } else { 8 } {
            writer.push(metadata(A, "10.0.0.1", json!("mine"))).await.unwrap();
            writer.push(metadata(A, "10.0.0.2", json!("secret"))).await.unwrap();
        }
    });
    let mut answered = 0;
    while !writes.is_finished() {
        let reads = tokio::join!(seen_from(&store, "10.0.0.1"), seen_from(&store, "10.0.0.1"));
        for seen in [reads.0, reads.1].into_iter().flatten() {
            assert_eq!(seen, json!("mine"));
            answered += 1;
        }
    }
    assert!(answered > 0);
}

async fn apply_swaps_names_and_addresses_and_is_repeatable(engine: Engine) {
    let (_site, store) = open(engine, 1 << 20).await;
    let fleet = |first: Uuid, second: Uuid| {
        specs(json!([
            {"id": first, "name": "x", "addresses": ["10.0.0.1"]},
            {"id": second, "name": "y"},
        ]))
    };
    let outcomes = async |specs| -> Vec<Outcome> {
        store
            .apply(Vec::new(), specs, false)
            .await
            .unwrap()
            .instances
            .iter()
            .map(|applied| applied.outcome)
            .collect()
    };
    assert_eq!(outcomes(fleet(A, B)).await, [Outcome::Created; 2]);
    assert_eq!(outcomes(fleet(B, A)).await, [Outcome::Updated; 2]);
    assert_eq!(outcomes(fleet(B, A)).await, [Outcome::Unchanged; 2]);
    assert_eq!(store.by_key(&"x".into()).await.unwrap().unwrap().instance.id, B);
}

async fn a_conflict_undoes_the_whole_apply(engine: Engine) {
    let (_site, store) = open(engine, 1 << 20).await;
    store.apply(Vec::new(), specs(json!([{"id": A, "name": "x"}])), false).await.unwrap();
    let clash = specs(json!([{"name": "new"}, {"id": B, "name": "x"}]));
    let error = store.apply(Vec::new(), clash, false).await.unwrap_err();
    assert!(matches!(&error, Error::Conflict(error) if error.field == "instances[1].name"));
    assert_eq!(store.by_key(&Key::from("new")).await.unwrap(), None);
    assert_eq!(store.latest_revision(), 1);
}

/// SQLite's table would not refuse it.
async fn no_write_stores_an_id_twice(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let twice = specs(json!([{"id": A, "name": "x"}, {"id": A, "name": "y"}]));
    store.apply(Vec::new(), twice, false).await.unwrap();
    let again = || specs(json!([{"id": A, "name": "z"}])).remove(0);
    assert!(matches!(store.create(again()).await, Err(Error::Conflict(_))));
    let by_name = store.put(Key::from("z"), again(), Precondition::None).await;
    assert!(matches!(by_name, Err(Error::Conflict(_))));
    store.put(Key::Id(A), again(), Precondition::None).await.unwrap();
    let page = store.list(Filter::default(), Uuid::nil(), 10).await.unwrap();
    let names: Vec<_> = page.records.iter().map(|it| it.instance.name.as_deref()).collect();
    assert_eq!(names, [Some("z")]);
}

async fn the_cache_keeps_to_its_size(engine: Engine) {
    let (_site, store) = open(engine, 256 << 10).await;
    let fleet = (0..300).map(|n| json!({"id": Uuid::from_u128(n), "userdata": "x".repeat(4096)}));
    store.apply(Vec::new(), specs(fleet.collect()), false).await.unwrap();
    for n in 0..300 {
        assert!(store.by_id(Uuid::from_u128(n)).await.unwrap().is_some());
    }
    assert!((1..=256 << 10).contains(&store.cached_bytes()));
}
