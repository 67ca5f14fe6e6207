use std::sync::LazyLock;

use jiff::Timestamp;
use pgp::composed::{
    ArmorOptions, KeyType, SecretKeyParamsBuilder, SignedSecretKey, SubkeyParamsBuilder,
};
use proptest::prelude::*;

use super::*;

fn generate(with_subkey: bool) -> SignedSecretKey {
    let mut params = SecretKeyParamsBuilder::default();
    params
        .key_type(KeyType::Ed25519Legacy)
        .can_certify(true)
        .can_sign(true)
        .primary_user_id("t".into());
    if with_subkey {
        let mut subkey = SubkeyParamsBuilder::default();
        params.subkey(subkey.key_type(KeyType::Ed25519Legacy).can_sign(true).build().unwrap());
    }
    params.build().unwrap().generate(rand::thread_rng()).unwrap()
}

fn signer(key: &SignedSecretKey) -> Signer {
    let armored = key.to_armored_bytes(ArmorOptions::default()).unwrap();
    Signer::parse(&armored, None, Timestamp::now()).unwrap()
}

fn public(key: &SignedSecretKey) -> String {
    key.to_public_key().to_armored_string(ArmorOptions::default()).unwrap()
}

fn verified(keyring: &[u8], file: &str) -> Result<String, SignatureError> {
    let message = Cleartext::parse(file)?;
    Keyring::parse(keyring).unwrap().verify(&message, Timestamp::now()).map(|()| message.text)
}

static KEY: LazyLock<SignedSecretKey> = LazyLock::new(|| generate(false));

fn sign(text: &str) -> String {
    signer(&KEY).clearsign(text, Timestamp::now()).unwrap()
}

#[test]
fn nothing_unsigned_is_passed_on() {
    let file = sign("{\"a\": 1}");
    for (changed, message) in [
        (file.replace("\"a\": 1", "\"a\": 2"), "the text is not what key"),
        (file.replace("Hash: SHA512\n", "Hash: SHA512\n{}\n"), "only Hash headers"),
        (format!("{file}{{}}"), "unsigned text follows"),
        (format!("{{}}\n{file}"), "has no signature"),
        (file[..file.len() - 40].to_owned(), "truncated"),
    ] {
        let error = verified(public(&KEY).as_bytes(), &changed).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn a_keyring_reads_however_it_was_saved() {
    let armored = public(&generate(false)) + &public(&KEY);
    let utf16: Vec<u8> =
        format!("\u{feff}{armored}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [
        armored.replace('\n', "\r\n").into_bytes(),
        format!("key: |\n  {}", armored.replace('\n', " \n  ")).into_bytes(),
        pgp::ser::Serialize::to_bytes(&KEY.to_public_key()).unwrap(),
        armored.replace(' ', "\u{a0}").into_bytes(),
        utf16,
    ] {
        assert_eq!(verified(&saved, &sign("text")).unwrap(), "text");
    }
}

#[test]
fn a_subkey_counts_only_under_the_key_that_bound_it() {
    let owner = generate(true);
    let file = signer(&owner).clearsign("text", Timestamp::now()).unwrap();
    assert_eq!(verified(public(&owner).as_bytes(), &file).unwrap(), "text");

    let mut other = KEY.clone();
    other.secret_subkeys = owner.secret_subkeys;
    let error = verified(public(&other).as_bytes(), &file).unwrap_err().to_string();
    assert!(error.contains("not bound"), "{error}");
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn any_text_survives_signing_and_a_change_of_line_ends(
        text in "((-|- |-----BEGIN PGP SIGNATURE-----|é|a)?[ \t]?\r?\n){0,5}a?",
    ) {
        let file = sign(&text);
        for saved in [file.replace('\n', "\r\n"), file] {
            prop_assert_eq!(verified(public(&KEY).as_bytes(), &saved).unwrap(), cleartext::canonical(&text));
        }
    }

    #[test]
    fn other_bytes_are_no_keyring(bytes: Vec<u8>) {
        prop_assert!(Keyring::parse(&bytes).is_err());
    }
}
