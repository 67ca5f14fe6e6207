//! `firstlight streams`, on trees and servers of the tests' own.

mod add;
mod juju;
mod mirror;
mod query;
mod search;
mod server;
mod signing;

use firstlight_testkit::streams::Workshop;
use pgp::{
    composed::{ArmorOptions, KeyType, SecretKeyParamsBuilder},
    types::KeyDetails,
};

/// Writes `NAME.key` and `NAME.pub`, and returns the fingerprint.
pub fn make_key(shop: &Workshop, name: &str) -> String {
    let mut params = SecretKeyParamsBuilder::default();
    params.key_type(KeyType::Ed25519Legacy).can_sign(true).primary_user_id(name.into());
    let key = params.build().unwrap().generate(rand::thread_rng()).unwrap();
    let armor = ArmorOptions::default;
    shop.write(&format!("{name}.key"), key.to_armored_bytes(armor()).unwrap());
    shop.write(&format!("{name}.pub"), key.to_public_key().to_armored_bytes(armor()).unwrap());
    format!("{:X}", key.fingerprint())
}
