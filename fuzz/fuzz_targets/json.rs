//! A document stored straight from its text is the same as one stored from a tree.

#![no_main]

use firstlight_model::{JsonText, Limits, json};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let depth = json::depth(text.as_bytes());
    let Ok(raw) = serde_json::from_str(text) else { return };
    let stored = JsonText::from_raw("", raw, &Limits::WIDEST).ok();
    // serde_json takes such keys for its own markers, so there the tree is what is wrong.
    if !text.contains("$serde_json") {
        let tree = serde_json::from_str::<Value>(text).ok();
        let tree = tree.filter(|_| depth <= Limits::WIDEST.json_depth);
        assert_eq!(stored, tree.as_ref().map(JsonText::new));
        assert_eq!(stored.map(|it| it.pick(["a"])), tree.map(|tree| [tree["a"].clone()]));
    }
});
