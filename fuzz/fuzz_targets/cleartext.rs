//! A signed message is read or refused, and its text never holds more than the file.

#![no_main]

use firstlight_simplestreams::openpgp::Cleartext;

libfuzzer_sys::fuzz_target!(|parts: [&str; 3]| {
    let [headers, text, signature] = parts;
    let framed = format!(
        "-----BEGIN PGP SIGNED MESSAGE-----\n{headers}\n{text}\n\
         -----BEGIN PGP SIGNATURE-----\n\n{signature}\n-----END PGP SIGNATURE-----\n"
    );
    for file in [text, &framed] {
        if let Ok(message) = Cleartext::parse(file) {
            assert!(Cleartext::is_signed(file) && message.text.len() < file.len());
            message.issuers();
        }
    }
});
