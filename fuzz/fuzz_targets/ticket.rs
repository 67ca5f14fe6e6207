//! Nothing but the very ticket or token that we made is accepted.

#![no_main]

use firstlight_dialects::token::Sealer;
use jiff::Timestamp;

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &str)| {
    let (start, length, text) = input;
    // Under one key, the fuzzer would learn a real token from a comparison and send it later.
    let sealer = Sealer::new(&Sealer::random_key().unwrap()).unwrap();
    let now = Timestamp::UNIX_EPOCH;
    let edited = |good: &str| {
        let start = usize::from(start).min(good.len());
        [&good[..start], text, &good[good.len().min(start + usize::from(length))..]].concat()
    };
    let ticket = sealer.ticket(&[7; 24], Timestamp::MAX).unwrap();
    assert_eq!(
        sealer.ticket_subject::<24>(&edited(&ticket), now).is_some(),
        edited(&ticket) == ticket
    );
    let token = sealer.token(b"vm", Timestamp::MAX).unwrap();
    assert_eq!(sealer.accepts(edited(&token).as_bytes(), b"vm", now), edited(&token) == token);
});
