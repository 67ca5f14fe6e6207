//! A fleet on an empty database of either engine, and one machine that boots from it.

use std::{net::IpAddr, sync::Arc, time::Duration};

use firstlight_dialects::token::TicketUse;
use firstlight_fleet::{
    Credential, Fleet, FleetConfig, FleetMetrics, Guest, Origin,
    boot::{BootPolicy, Boots, Catalog, LeasePolicy, ScriptRequest},
    changes::{Prune, Receipt, Request},
};
use firstlight_model::{Batch, ByteSize, InstanceDraft, Limits, ResourceKind};
use firstlight_netboot::{LocalFiles, Plan, Query, Stage};
use firstlight_simplestreams::Trust;
use firstlight_store::{Location, Options, Store};
use firstlight_testkit::Postgres;
use proptest::{
    strategy::{Strategy, ValueTree},
    test_runner::TestRunner,
};
use serde_json::{Value, json};
use tempfile::TempDir;

pub const MAC: &str = "52:54:00:00:00:01";
pub const ADDRESS: &str = "192.0.2.10";
const SERVER_URL: &str = "http://192.0.2.1";

/// Makes a test for each engine of an `async fn(Lab)`.
macro_rules! on_both_engines {
    ($test:ident) => {
        mod $test {
            use crate::lab::Lab;

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn sqlite() {
                super::$test(Lab::open(None).await).await;
            }

            #[cfg(feature = "e2e")]
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn postgres() {
                super::$test(Lab::open(Some(firstlight_testkit::Postgres::start())).await).await;
            }
        }
    };
}
pub(crate) use on_both_engines;

pub struct Lab {
    pub fleet: Arc<Fleet>,
    boots: Boots,
    _directory: TempDir,
    _postgres: Option<Postgres>,
}

/// What the machine's firmware was given.
#[derive(Debug)]
pub struct Script {
    pub profile: String,
    pub ticket: String,
}

struct AtServerUrl;

impl Origin for AtServerUrl {
    fn server_url(&self) -> String {
        SERVER_URL.to_owned()
    }
}

/// The same cases in every run.
pub fn cases<S: Strategy>(strategy: S, count: usize) -> Vec<S::Value> {
    let mut runner = TestRunner::deterministic();
    (0..count).map(|_| strategy.new_tree(&mut runner).unwrap().current()).collect()
}

/// The profiles `a`, `b` and `rescue`, whose cmdlines say their name and the ticket.
pub fn profiles() -> Value {
    let profile = |name| {
        let cmdline = format!("{name} {{{{ metadata_url }}}}");
        json!({"name": name, "kernel": "http://mirror.invalid/linux", "cmdline": cmdline})
    };
    ["a", "b", "rescue"].into_iter().map(profile).collect()
}

impl Lab {
    pub async fn open(postgres: Option<Postgres>) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let location = match &postgres {
            Some(server) => server.url(&server.create_database()).parse().unwrap(),
            None => Location::Sqlite(directory.path().join("db")),
        };
        // With no cache, all that is seen has been through the database.
        let options = Options { cache_size: 0, ..Options::default() };
        let store = Store::open_at(location, options).await.unwrap();
        let config = FleetConfig {
            limits: Limits::default(),
            dialects: Default::default(),
            require_token: false,
            ticket_ttl: Duration::from_secs(3600),
            view_cache_size: ByteSize(1 << 20),
            upstream: None,
        };
        let metrics = FleetMetrics::new(&prometheus::Registry::new()).unwrap();
        let fleet = Arc::new(Fleet::new(config, Some(store), &[7; 32], metrics).unwrap());
        let policy = BootPolicy {
            default_profile: None,
            boot_networks: vec!["192.0.2.0/24".parse().unwrap()],
            leases: LeasePolicy { subnets: Vec::new(), lease_time: Duration::ZERO },
            catalog: Catalog {
                directory: directory.path().into(),
                search: Default::default(),
                trust: Trust::Unchecked,
                refresh: Duration::ZERO,
            },
            local_files: LocalFiles::new(&[], &[]).unwrap(),
            has_listeners: true,
            install: None,
        };
        let boots = Boots::new(fleet.clone(), policy);
        Self { fleet, boots, _directory: directory, _postgres: postgres }
    }

    pub async fn apply(&self, manifest: &Value, prune: Prune, dry_run: bool) -> Receipt {
        let limits = Limits::default();
        let mut batch = Batch::default();
        for (section, records) in manifest.as_object().unwrap() {
            for record in records.as_array().unwrap() {
                match ResourceKind::of_section(section).unwrap() {
                    Some(kind) => batch.add_object(kind, record, &limits).unwrap(),
                    None => {
                        assert!(batch.add_instance(InstanceDraft::read(record, &limits)).is_empty())
                    }
                }
            }
        }
        let request = Request { dry_run, ..Request::default() };
        self.fleet.changes.apply(request, batch, prune).await.unwrap()
    }

    /// `None` if the machine is left to its disk.
    pub async fn power_on(&self, mac: &str) -> Option<Script> {
        let caller = "192.0.2.200".parse().unwrap();
        let query = Query {
            mac: mac.parse().unwrap(),
            arch: None,
            stage: Stage::Script,
            caller: Some(caller),
        };
        let request = ScriptRequest {
            caller,
            server_url: SERVER_URL.to_owned(),
            direct_url: SERVER_URL.to_owned(),
            is_relayed: false,
            is_boot_loader: true,
        };
        let Plan::Linux(linux) = self.boots.script(query, request).await.ok()? else { return None };
        let mut line = String::new();
        linux.cmdline.write(&mut line, |_, _| {});
        let (profile, ticket) = line.split_once(&format!(" {SERVER_URL}/t/")).unwrap();
        Some(Script { profile: profile.to_owned(), ticket: ticket.to_owned() })
    }

    /// Whether firmware would be offered a boot. That begins nothing.
    pub async fn is_offered(&self, mac: &str) -> bool {
        let query =
            Query { mac: mac.parse().unwrap(), arch: None, stage: Stage::Dhcp, caller: None };
        self.boots.admit(query).await.is_ok()
    }

    pub async fn by_ticket(&self, ticket: &str) -> Guest {
        self.identify(Credential::Ticket(ticket, TicketUse::Everything)).await
    }

    pub async fn by_address(&self, address: &str) -> Guest {
        self.identify(Credential::Address(address.parse::<IpAddr>().unwrap())).await
    }

    async fn identify(&self, credential: Credential<'_>) -> Guest {
        self.fleet.machines.identify(credential, &[], &AtServerUrl).await.unwrap()
    }
}
