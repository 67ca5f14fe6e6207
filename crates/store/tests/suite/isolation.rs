//! What one caller does, or leaves behind, does not hurt the next.

use std::sync::{Arc, mpsc};

use firstlight_model::{Event, Key, Step};
use firstlight_store::{Error, Filter, Precondition};
use futures_util::FutureExt;
use serde_json::json;
use uuid::Uuid;

use crate::site::{Engine, on_both_engines, open, specs};

on_both_engines!(
    stalled_exports_hold_up_only_other_exports,
    an_event_that_outlives_its_instance_is_dropped,
    a_panic_of_the_writer_is_reported,
);

async fn stalled_exports_hold_up_only_other_exports(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let store = Arc::new(store);
    store.apply(Vec::new(), specs(json!([{"name": "a"}])), false).await.unwrap();
    let mut stalls = Vec::new();
    while !store.has_waiting_exports() {
        let (stall, stalled) = mpsc::channel::<()>();
        let store = store.clone();
        let mut export =
            Box::pin(async move { store.export(move |_| stalled.recv().is_ok()).await });
        assert!(export.as_mut().now_or_never().is_none());
        stalls.push((stall, export));
    }
    assert_eq!(store.list(Filter::default(), Uuid::nil(), 9).await.unwrap().records.len(), 1);
    assert_eq!(store.events(None, 9).await.unwrap(), []);
    stalls.pop();
    assert!(!store.has_waiting_exports());
}

async fn an_event_that_outlives_its_instance_is_dropped(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    let [gone, back] = [1, 2].map(Uuid::from_u128);
    let event = |id| Event {
        instance: Some(id),
        ..Event::new(jiff::Timestamp::UNIX_EPOCH, Step::Metadata, "")
    };
    for id in [gone, back] {
        store.apply(Vec::new(), specs(json!([{"id": id}])), false).await.unwrap();
        store.append_events(vec![event(id)]).await.unwrap();
        store.delete(Key::Id(id), Precondition::None).await.unwrap();
    }
    store.apply(Vec::new(), specs(json!([{"id": back}])), false).await.unwrap();
    store.append_events(vec![event(gone), event(back)]).await.unwrap();
    let events = store.events(None, 9).await.unwrap();
    assert_eq!(events.iter().map(|event| event.instance).collect::<Vec<_>>(), [Some(back)]);
}

async fn a_panic_of_the_writer_is_reported(engine: Engine) {
    let (_site, store) = open(engine, 0).await;
    store.apply(Vec::new(), specs(json!([{"name": "a"}])), false).await.unwrap();
    assert_eq!(store.failure().now_or_never(), None);
    let written = store.update(Key::from("a"), Precondition::None, |_| panic!("a bug")).await;
    assert!(matches!(written, Err(Error::Stopped)));
    assert_eq!(store.failure().await, "store-writer");
    assert!(store.ping().await.is_err());
}
