//! Any `Range` header gives a part that lies inside the file, and that names itself again.

#![no_main]

#[path = "../../crates/netboot/src/http/range.rs"]
mod range;

use range::{Wanted, wanted};

libfuzzer_sys::fuzz_target!(|input: (u64, &str)| {
    let (length, text) = input;
    for header in [text, &format!("bytes={text}")] {
        if let Wanted::Part(part) = wanted(header, length) {
            assert!(part.start < part.end && part.end <= length);
            let again = format!("bytes={}-{}", part.start, part.end - 1);
            assert_eq!(wanted(&again, length), Wanted::Part(part));
        }
    }
});
