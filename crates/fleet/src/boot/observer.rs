//! Puts the steps of a network boot in the log, and on the machine's timeline.

use std::{net::IpAddr, sync::Arc};

use firstlight_model::{Address, Event, Mac, Record, Step};
use firstlight_netboot::{self as netboot, Log, Observer, Stage};
use firstlight_store::Lookup;
use futures_util::FutureExt;
use jiff::{SignedDuration, Timestamp};
use quick_cache::sync::Cache;
use tokio::runtime::Handle;
use uuid::Uuid;

use crate::{fleet::Fleet, membership::Membership};

/// For this long after an offer, whoever names that MAC is taken for the machine.
const OFFER_LIFETIME: SignedDuration = SignedDuration::from_mins(3);
const MAX_OFFERS: usize = 16_384;

pub struct BootObserver {
    fleet: Arc<Fleet>,
    boot_networks: Arc<[Address]>,
    has_local_boot: bool,
    log: Log,
    /// When each MAC was last offered a boot.
    offers: Cache<Mac, Timestamp>,
    /// TFTP reports from threads of its own.
    runtime: Handle,
}

/// One step of a boot, as the request claims it.
struct Claim {
    mac: Mac,
    caller: Option<IpAddr>,
    /// Refused before any sealed URL could show that the caller had the machine's script.
    is_early_refusal: bool,
    offered_at: Option<Timestamp>,
}

/// Whose timeline a step goes on.
enum Subject {
    /// The machine with that MAC, and its instance if it has one.
    Machine(Option<Uuid>),
    /// Someone else who named that MAC.
    Caller(Option<Uuid>),
}

impl BootObserver {
    pub fn new(fleet: Arc<Fleet>, boot_networks: &[Address], has_local_boot: bool) -> Self {
        Self {
            fleet,
            boot_networks: boot_networks.into(),
            has_local_boot,
            log: Log::default(),
            offers: Cache::new(MAX_OFFERS),
            runtime: Handle::current(),
        }
    }
}

impl Observer for BootObserver {
    fn observe(&self, event: &netboot::Event<'_>) {
        if !self.log.write(event) {
            return;
        }
        let (fleet, boot_networks) = (self.fleet.clone(), self.boot_networks.clone());
        let mac = event.mac;
        if let Ok(netboot::Step::Offered(_)) = event.outcome {
            self.offers.insert(mac, Timestamp::now());
        }
        let claim = Claim {
            mac,
            // DHCP knows a machine by its MAC alone.
            caller: event
                .caller
                .filter(|_| !matches!(event.stage, Stage::Dhcp | Stage::BootServer)),
            is_early_refusal: event.outcome.is_err()
                && matches!(event.stage, Stage::Loader | Stage::Script),
            offered_at: self.offers.get(&mac),
        };
        let (mut events, has_local_boot) = (entries(event), self.has_local_boot);
        let mut note = Box::pin(async move {
            if events.iter().any(|event| event.step <= Step::Script)
                && is_sent_to_disk(&fleet, mac, has_local_boot).await
            {
                events = as_local_boot(events);
            }
            let subject = claim.subject(&fleet, &boot_networks).await;
            for mut event in events {
                match subject {
                    Subject::Machine(instance) => event.instance = instance,
                    Subject::Caller(instance) => {
                        event.instance = instance;
                        event.mac = None;
                        event.detail = format!("asked as {mac}: {}", event.detail);
                    }
                }
                fleet.timeline.note(event);
            }
        });
        // The booter has just read the record, so this rarely has to wait, and order is kept.
        let _entered = self.runtime.enter();
        if note.as_mut().now_or_never().is_none() {
            self.runtime.spawn(note);
        }
    }
}

impl Claim {
    /// Anyone can name a MAC over HTTP or TFTP, and that must not change the state of its machine.
    async fn subject(&self, fleet: &Fleet, boot_networks: &[Address]) -> Subject {
        let Some(store) = fleet.store() else { return Subject::Machine(None) };
        let Ok(Some((stored, objects))) = store.find(Lookup::Mac(self.mac)).await else {
            return Subject::Machine(None);
        };
        let record = &stored.record;
        let machine = Subject::Machine(Some(record.instance.id));
        let Some(caller) = self.caller else { return machine };
        if record.instance.addresses.iter().any(|address| address.single() == Some(caller)) {
            return machine;
        }
        // Another DHCP server may have leased it any address, and its operator must see what came
        // of that. Whoever can ask for an offer under its MAC can write to its timeline anyway.
        if self.follows_an_offer(record) {
            return machine;
        }
        let is_on_boot_network = boot_networks.iter().any(|network| network.contains(caller));
        let is_expected = || is_expected(&Membership::new(&stored, &objects));
        match store.by_address(caller).await.ok().flatten() {
            Some(owner) if owner.instance.id == record.instance.id => machine,
            Some(owner) => Subject::Caller(Some(owner.instance.id)),
            None if is_on_boot_network || !self.is_early_refusal || is_expected() => machine,
            None => Subject::Caller(None),
        }
    }

    fn follows_an_offer(&self, record: &Record) -> bool {
        let Some(offered_at) = self.offered_at else { return false };
        let has_finished = record.phoned_home_at.is_some_and(|at| at > offered_at);
        !has_finished && Timestamp::now().duration_since(offered_at) < OFFER_LIFETIME
    }
}

/// Whether the machine is set to netboot, and has not come up since its record last changed. A
/// refusal from an unlisted network is then likely to be why.
fn is_expected(membership: &Membership<'_>) -> bool {
    let record = &membership.stored.record;
    membership.netboot().is_some() && record.phoned_home_at != Some(record.updated_at)
}

async fn is_sent_to_disk(fleet: &Fleet, mac: Mac, has_local_boot: bool) -> bool {
    let Some(store) = fleet.store() else { return false };
    let Ok(Some((stored, objects))) = store.find(Lookup::Mac(mac)).await else { return false };
    Membership::new(&stored, &objects).is_sent_to_disk(has_local_boot)
}

/// The offer, the refused loader and the script that exits are only our way to say no. On the
/// timeline they are one step, and no netboot.
fn as_local_boot(events: Vec<Event>) -> Vec<Event> {
    let requests = events.into_iter().filter(|event| event.step == Step::Dhcp);
    let refusal = |event: Event| match event.refused {
        true => event,
        false => Event { refused: true, detail: "it is sent to its disk".into(), ..event },
    };
    requests.map(refusal).collect()
}

fn entries(event: &netboot::Event<'_>) -> Vec<Event> {
    let entry = |step, detail: String| Event {
        refused: event.outcome.is_err(),
        mac: Some(event.mac),
        address: event.caller,
        ..Event::new(Timestamp::now(), step, detail)
    };
    let detail = event.outcome.map_or_else(ToString::to_string, |step| step.to_string());
    let step = match (event.stage, event.outcome) {
        (Stage::Dhcp, Ok(netboot::Step::Offered(_))) => {
            return vec![entry(Step::Dhcp, "asked to boot".into()), entry(Step::Offer, detail)];
        }
        // A running system renews its lease, which must not look like a new boot.
        (Stage::Dhcp, Ok(_)) => return Vec::new(),
        (Stage::Dhcp, Err(_)) => Step::Dhcp,
        (Stage::BootServer, _) => Step::Offer,
        (Stage::Loader, _) => Step::Loader,
        (Stage::Script, _) => Step::Script,
        (Stage::Kernel, _) => Step::Kernel,
        (Stage::Initrd, _) => Step::Initrd,
        (Stage::Booting | Stage::File, _) => return Vec::new(),
    };
    vec![entry(step, detail)]
}
