//! Any sequence of writes and deletes leaves the store agreeing with a naive model.

use std::net::IpAddr;

use firstlight_model::{Address, Document, Instance, InstanceSpec, JsonText, Key, Kind};
use firstlight_store::{Filter, Precondition, Push, Store};
use futures_util::future::join_all;
use ipnet::IpNet;
use proptest::prelude::*;
use serde_json::json;
use uuid::Uuid;

use crate::site::{Engine, Site, specs};

/// Few and overlapping, so that writes collide.
const PREFIXES: [&str; 12] = [
    "0.0.0.0/0",
    "10.0.0.0/8",
    "10.1.0.0/16",
    "10.1.2.0/28",
    "10.1.2.0/31",
    "10.1.2.1/32",
    "10.1.2.9/32",
    "::/0",
    "2001:db8::/32",
    "2001:db8::/64",
    "2001:db8::8/127",
    "2001:db8::9/128",
];
const CALLERS: [&str; 13] = [
    "9.9.9.9",
    "10.9.9.9",
    "10.1.9.9",
    "10.1.2.15",
    "10.1.2.0",
    "10.1.2.1",
    "10.1.2.9",
    "::ffff:10.1.2.9",
    "fd00::1",
    "2001:db8:1::1",
    "2001:db8::1",
    "2001:db8::8",
    "2001:db8::9",
];

#[derive(Clone, Debug)]
enum Step {
    Push(u8, Kind, Vec<&'static str>),
    DeleteDocument(u8, Kind),
    Put(u8, Vec<&'static str>),
    DryRun(u8, Vec<&'static str>),
    /// An apply that takes the prefixes, and then fails.
    Refused(u8, Vec<&'static str>),
    Delete(u8),
}

/// Writes that are sent together, and so mostly share a commit, and whether a restart follows.
type Burst = (Vec<Step>, bool);

fn any_burst() -> impl Strategy<Value = Burst> {
    (prop::collection::vec(any_step(), 1..6), prop::bool::weighted(0.2))
}

fn any_step() -> impl Strategy<Value = Step> {
    let prefixes = || prop::sample::subsequence(&PREFIXES[..], 0..4);
    let kind = || prop::sample::select(&Kind::ALL[..]);
    prop_oneof![
        6 => (0..4u8, kind(), prefixes()).prop_map(|(n, kind, list)| Step::Push(n, kind, list)),
        4 => (0..4u8, kind()).prop_map(|(n, kind)| Step::DeleteDocument(n, kind)),
        2 => (0..4u8, prefixes()).prop_map(|(n, list)| Step::Put(n, list)),
        1 => (0..4u8, prefixes()).prop_map(|(n, list)| Step::DryRun(n, list)),
        1 => (0..4u8, prefixes()).prop_map(|(n, list)| Step::Refused(n, list)),
        1 => (0..4u8).prop_map(Step::Delete),
    ]
}

/// Who has which prefix, and the step that last wrote each document.
#[derive(Default)]
struct Naive {
    owners: Vec<(IpNet, u8)>,
    documents: [[Option<String>; 2]; 4],
}

impl Naive {
    fn set_prefixes(&mut self, n: u8, prefixes: &[&str]) {
        let prefixes: Vec<IpNet> = prefixes.iter().map(|text| text.parse().unwrap()).collect();
        self.owners.retain(|(prefix, owner)| *owner != n && !prefixes.contains(prefix));
        self.owners.extend(prefixes.into_iter().map(|prefix| (prefix, n)));
    }

    fn follow(&mut self, step: &Step, text: String) {
        match *step {
            Step::Push(n, kind, ref prefixes) => {
                self.set_prefixes(n, prefixes);
                self.documents[usize::from(n)][kind as usize] = Some(text);
            }
            Step::Put(n, ref prefixes) => {
                self.set_prefixes(n, prefixes);
                self.documents[usize::from(n)] = [None, Some(text)];
            }
            Step::DeleteDocument(n, kind) => {
                self.documents[usize::from(n)][kind as usize] = None;
                if self.documents[usize::from(n)] == [None, None] {
                    self.set_prefixes(n, &[]);
                }
            }
            Step::Delete(n) => {
                self.set_prefixes(n, &[]);
                self.documents[usize::from(n)] = [None, None];
            }
            Step::DryRun(..) | Step::Refused(..) => {}
        }
    }

    fn ids(&self) -> Vec<Uuid> {
        (0..4).filter(|n| self.documents[usize::from(*n)] != [None, None]).map(id).collect()
    }

    fn resolve(&self, ip: IpAddr) -> Option<(Uuid, [Option<String>; 2])> {
        let matching = self.owners.iter().filter(|(prefix, _)| prefix.contains(&ip.to_canonical()));
        let (_, n) = matching.max_by_key(|(prefix, _)| prefix.prefix_len())?;
        Some((id(*n), self.documents[usize::from(*n)].clone()))
    }
}

fn id(n: u8) -> Uuid {
    Uuid::from_u128(n.into())
}

async fn perform(store: &Store, step: &Step, number: usize) {
    let parse = |list: &[&str]| list.iter().map(|text| text.parse::<Address>().unwrap()).collect();
    let spec = |n: u8, prefixes: &[&str]| {
        let userdata = Some(number.to_string().into());
        let instance = Instance { addresses: parse(prefixes), userdata, ..Instance::default() };
        InstanceSpec { id: Some(id(n)), instance, spent_profile: None }
    };
    match *step {
        Step::Push(n, kind, ref prefixes) => {
            let document = match kind {
                Kind::Metadata => Document::Metadata(JsonText::new(&number.into())),
                Kind::Userdata => Document::Userdata(number.to_string().into()),
            };
            store.push(Push { id: id(n), addresses: parse(prefixes), document }).await.unwrap();
        }
        Step::DeleteDocument(n, kind) => _ = store.delete_document(id(n), kind).await.unwrap(),
        Step::Put(n, ref list) => {
            _ = store.apply(Vec::new(), vec![spec(n, list)], false).await.unwrap()
        }
        Step::DryRun(n, ref list) => {
            _ = store.apply(Vec::new(), vec![spec(n, list)], true).await.unwrap()
        }
        Step::Delete(n) => _ = store.delete(Key::Id(id(n)), Precondition::None).await,
        Step::Refused(n, ref list) => {
            let unbootable = specs(json!([{"name": "x", "boot": {"profile": "missing"}}]));
            let both = [spec(n, list)].into_iter().chain(unbootable).collect();
            store.apply(Vec::new(), both, false).await.unwrap_err();
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn check(engine: Engine, bursts: &[Burst]) {
    let site = Site::new(engine);
    let (mut store, mut naive) = (site.open(1 << 20).await, Naive::default());
    // On PostgreSQL the writes go through another replica.
    let other = if engine == Engine::Postgres { Some(site.open(0).await) } else { None };
    let mut numbers = 0..;
    for (burst, (steps, reopens)) in bursts.iter().enumerate() {
        let writes = steps.iter().zip(&mut numbers).map(|(step, number)| {
            naive.follow(step, number.to_string());
            perform(other.as_ref().unwrap_or(&store), step, number)
        });
        join_all(writes).await;
        if *reopens {
            drop(store);
            store = site.open(1 << 20).await;
        }
        store.catch_up().await.unwrap();
        let listed = store.list(Filter::default(), Uuid::nil(), 100).await.unwrap().records;
        let listed: Vec<_> = listed.iter().map(|record| record.instance.id).collect();
        assert_eq!(listed, naive.ids(), "after burst {burst}");
        for caller in CALLERS.map(|text| text.parse().unwrap()) {
            let found = store.by_address(caller).await.unwrap().map(|record| {
                let text =
                    |kind| record.instance.document(kind).map(|it| it.escape_ascii().to_string());
                (record.instance.id, Kind::ALL.map(text))
            });
            assert_eq!(found, naive.resolve(caller), "{caller} after burst {burst}");
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn every_caller_resolves_as_in_the_naive_model_on_sqlite(bursts in prop::collection::vec(any_burst(), 1..16)) {
        check(Engine::Sqlite, &bursts);
    }
}

// One long case, since making a database takes longer than many steps.
#[cfg(feature = "e2e")]
proptest! {
    #![proptest_config(ProptestConfig { max_shrink_iters: 0, ..ProptestConfig::with_cases(1) })]

    #[test]
    fn every_caller_resolves_as_in_the_naive_model_on_postgres(bursts in prop::collection::vec(any_burst(), 40)) {
        check(Engine::Postgres, &bursts);
    }
}
