//! A query's filter reads back from its own text.

#![no_main]

use firstlight_simplestreams::Filter;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(filter) = text.parse::<Filter>() {
        let shown = filter.to_string();
        assert_eq!(shown.parse::<Filter>().unwrap().to_string(), shown);
    }
});
