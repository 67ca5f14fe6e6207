//! No series of manifests has an installed machine netboot without a warning.

use firstlight_fleet::changes::{Prune, Receipt};
use proptest::{option, prelude::*, sample::select};
use serde_json::{Value, json};

use crate::lab::{ADDRESS, Lab, MAC, cases, on_both_engines, profiles};

on_both_engines!(whatever_would_netboot_an_installed_machine_says_so);
on_both_engines!(undoing_a_wrong_apply_leaves_the_machine_to_its_disk);

fn once(profile: &str) -> Value {
    json!({"profile": profile, "once": true})
}

fn boot() -> impl Strategy<Value = Option<Value>> {
    let setting = (select(vec!["a", "b"]), prop::bool::weighted(0.8));
    option::of(setting.prop_map(|(profile, once)| json!({"profile": profile, "once": once})))
}

/// The one machine under either name, in or out of a group.
fn manifest() -> impl Strategy<Value = Value> {
    let name = prop_oneof![9 => Just("web"), 1 => Just("renamed")];
    (name, boot(), boot(), any::<bool>(), any::<bool>()).prop_map(
        |(name, own, shared, tagged, listed)| {
            json!({
                "profiles": profiles(),
                "groups": [{"name": "g", "match": {"tags": ["g"]}, "boot": shared}],
                "instances": [{
                    "name": name, "macs": [MAC], "boot": own,
                    "groups": if listed { vec!["g"] } else { vec![] },
                    "metadata": {"tags": [if tagged { "g" } else { "other" }]},
                }],
            })
        },
    )
}

fn warnings(receipt: &Receipt) -> Vec<&str> {
    receipt.warnings.iter().map(|warning| warning.message.as_str()).collect()
}

/// Boots what it is set to, through to its phone-home.
async fn install(lab: &Lab) {
    if let Some(script) = lab.power_on(MAC).await {
        lab.fleet
            .progress
            .phone_home(&lab.by_ticket(&script.ticket).await, Default::default())
            .await
            .unwrap();
    }
}

async fn whatever_would_netboot_an_installed_machine_says_so(lab: Lab) {
    let first = json!([{"name": "web", "macs": [MAC], "boot": once("a")}]);
    lab.apply(&json!({"profiles": profiles(), "instances": first}), Prune::No, false).await;
    install(&lab).await;

    let mut warned = 0;
    for (manifest, prunes, boots) in cases((manifest(), any::<bool>(), any::<bool>()), 150) {
        let prune = if prunes { Prune::Yes } else { Prune::No };
        let profile = async || lab.power_on(MAC).await.map(|script| script.profile);
        let before = profile().await;
        let dry_run = lab.apply(&manifest, prune.clone(), true).await;
        assert_eq!(profile().await, before, "{manifest}");
        let receipt = lab.apply(&manifest, prune, false).await;
        assert_eq!(warnings(&dry_run), warnings(&receipt), "{manifest}");
        match profile().await {
            None => assert_eq!(warnings(&receipt), [""; 0], "{manifest}"),
            Some(after) if Some(&after) != before.as_ref() => {
                let said = warnings(&receipt).concat();
                assert!(said.contains(&format!("would netboot {after}")), "{said:?}: {manifest}");
                warned += 1;
            }
            Some(_) => {}
        }
        if boots {
            install(&lab).await;
        }
    }
    assert!(warned > 20, "{warned}");
}

async fn undoing_a_wrong_apply_leaves_the_machine_to_its_disk(lab: Lab) {
    let with = |boot: Value| {
        let instance = json!({"name": "web", "macs": [MAC], "addresses": [ADDRESS], "boot": boot});
        json!({"profiles": profiles(), "instances": [instance]})
    };
    lab.apply(&with(once("a")), Prune::No, false).await;
    install(&lab).await;
    for wrong in [once("b"), Value::Null, json!({"profile": "rescue"}), json!({"profile": "a"})] {
        lab.apply(&with(wrong.clone()), Prune::No, false).await;
        assert_eq!(lab.is_offered(MAC).await, !wrong.is_null());
        let undone = lab.apply(&with(once("a")), Prune::No, false).await;
        assert_eq!(warnings(&undone), [""; 0]);
        assert!(!lab.is_offered(MAC).await, "{wrong}");
    }
}
