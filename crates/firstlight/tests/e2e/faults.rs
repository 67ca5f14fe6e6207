//! Faults, judged by the history of what was acknowledged and what was served.

use std::{
    collections::BTreeSet,
    sync::{
        RwLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::Duration,
};

use firstlight_testkit::{Client, Postgres, Relay, Server, eventually, sealed, sh};
use rustix::process::Signal;
use serde_json::json;

use crate::replicas::replica;

const REPLICAS: usize = 3;
const SLOTS: usize = 6;

/// Each slot is one caller's address, whose owner changes at every step. Step N makes instance N,
/// and every fourth step deletes instead.
#[derive(Default)]
struct History {
    admins: RwLock<Vec<Client>>,
    begun: [AtomicUsize; SLOTS],
    acknowledged: [AtomicUsize; SLOTS],
    served: [AtomicUsize; REPLICAS],
    is_over: AtomicBool,
}

/// Ends every thread of the test when one fails.
struct Ender<'a>(&'a AtomicBool);

impl Drop for Ender<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

fn is_delete(step: usize) -> bool {
    step.is_multiple_of(4)
}

impl History {
    fn client(&self, replica: usize) -> Client {
        self.admins.read().unwrap()[replica % REPLICAS].clone()
    }

    fn keep_moving(&self, slot: usize) {
        let _ender = Ender(&self.is_over);
        let (subnet, host) = (format!("10.0.{slot}.0/24"), format!("10.0.{slot}.1"));
        for step in (1..).take_while(|_| !self.is_over.load(SeqCst)) {
            // An unowned prefix, then a longer one, then a move of both, then a delete.
            let addresses = [vec![], vec![&subnet], vec![&host], vec![&subnet, &host]];
            let body = json!({"addresses": addresses[step % 4], "metadata": [slot, step]});
            let (method, number) =
                if is_delete(step) { ("DELETE", step - 1) } else { ("PUT", step) };
            let path = format!("/admin/v1/instances/s{slot}-{number}");
            self.begun[slot].store(step, SeqCst);
            let mut replica = slot;
            eventually("an acknowledgement", || {
                let reply = self.client(replica).try_send(method, &path, body.to_string().into());
                replica += 1;
                let reply = reply.ok().filter(|reply| reply.status != 503)?;
                // An earlier try may have done the delete.
                let is_done = reply.status < 300 || (reply.status == 404 && is_delete(step));
                assert!(is_done, "{}", reply.text());
                Some(())
            });
            self.acknowledged[slot].store(step, SeqCst);
            // The last place to learn of it, if there is one, is where it was not written.
            if !self.is_over.load(SeqCst) && slot >= REPLICAS {
                self.check(replica, slot);
            }
        }
    }

    fn check(&self, replica: usize, slot: usize) {
        let guest = self.client(replica).with("x-forwarded-for", &format!("10.0.{slot}.1"));
        let floor = self.acknowledged[slot].load(SeqCst);
        let Ok(reply) = guest.try_send("GET", "/metadata", Vec::new()) else { return };
        let ceiling = self.begun[slot].load(SeqCst);
        match reply.status {
            200 => {
                let [owner, step]: [usize; 2] = serde_json::from_slice(&reply.body).unwrap();
                assert!(
                    owner == slot && (floor..=ceiling).contains(&step),
                    "replica {replica} served step {step} of slot {owner} after {floor} of {slot}"
                );
                self.served[replica % REPLICAS].fetch_add(1, SeqCst);
            }
            // An address that had no owner may take a moment to get one.
            404 => assert!((floor.saturating_sub(1)..=ceiling).any(is_delete), "404 after {floor}"),
            _ => assert_eq!(reply.is(503).header("retry-after"), "1"),
        }
    }

    fn keep_reading(&self, replica: usize) {
        let _ender = Ender(&self.is_over);
        while !self.is_over.load(SeqCst) {
            (0..SLOTS).for_each(|slot| self.check(replica, slot));
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Waits until each of these counters has grown by a whole cycle of steps.
    #[track_caller]
    fn await_progress(&self, counters: &[AtomicUsize]) {
        let before: Vec<_> = counters.iter().map(|counter| counter.load(SeqCst)).collect();
        eventually("progress", || {
            assert!(!self.is_over.load(SeqCst), "another thread has failed");
            let has_grown = |(counter, old): (&AtomicUsize, &usize)| counter.load(SeqCst) > old + 4;
            counters.iter().zip(&before).all(has_grown).then_some(())
        });
    }
}

#[test]
fn no_write_is_lost_and_no_wrong_tenant_served_through_kills_pauses_cuts_and_a_restart() {
    let mut postgres = Postgres::start();
    let (database, relay) = (postgres.create_database(), Relay::to(postgres.address));
    let urls = [postgres.address, postgres.address, relay.address];
    let mut servers = urls.map(|address| {
        replica(&postgres.url_through(address, &database), &["--trusted-proxies", "127.0.0.1"])
    });
    let history = &History::default();
    *history.admins.write().unwrap() = servers.iter().map(Server::admin).collect();
    thread::scope(|scope| {
        let _ender = Ender(&history.is_over);
        (0..SLOTS).for_each(|slot| _ = scope.spawn(move || history.keep_moving(slot)));
        (0..REPLICAS).for_each(|replica| _ = scope.spawn(move || history.keep_reading(replica)));
        let all_is_well = || {
            history.await_progress(&history.acknowledged);
            history.await_progress(&history.served);
        };
        all_is_well();

        servers[0].process.kill();
        history.await_progress(&history.acknowledged);
        servers[0].restart();
        history.admins.write().unwrap()[0] = servers[0].admin();
        all_is_well();

        servers[1].process.signal(Signal::STOP);
        history.await_progress(&history.acknowledged[2..3]);
        // These wait in its socket, and are the first that it sees when it wakes.
        (0..SLOTS).for_each(|slot| _ = scope.spawn(move || history.check(1, slot)));
        thread::sleep(Duration::from_millis(100));
        servers[1].process.signal(Signal::CONT);
        all_is_well();

        relay.cut();
        history.await_progress(&history.acknowledged[..1]);
        servers[2].process.wait_for("cannot follow the change log");
        postgres.crash();
        postgres.recover();
        history.await_progress(&history.acknowledged[..1]);
        relay.mend();
        all_is_well();
    });

    let kept = |slot: usize| {
        let last = history.acknowledged[slot].load(SeqCst);
        let is_deleted = move |step: usize| step < last && is_delete(step + 1);
        let steps = (1..=last).filter(move |step| !is_delete(*step) && !is_deleted(*step));
        steps.map(move |step| format!("s{slot}-{step}"))
    };
    let expected: BTreeSet<_> = (0..SLOTS).flat_map(kept).collect();
    for server in &servers {
        let export = server.admin().get("/admin/v1/export").is(200).json();
        let instances = export["instances"].as_array().unwrap().iter();
        let names = instances.map(|instance| instance["name"].as_str().unwrap().to_owned());
        assert_eq!(names.collect::<BTreeSet<_>>(), expected);
    }
}

#[test]
fn on_a_full_disk_writes_fail_clearly_and_reads_go_on() {
    sealed(|| {
        sh("mkdir /run/small; mount -t tmpfs -o size=4M tmpfs /run/small
            head -c 3M /dev/zero >/run/small/ballast");
        // Without a cache, each read below is of the database.
        let mut server = Server::start(&["--database=sqlite:/run/small/db", "--cache-size=0"]);
        let write = |server: &Server, n: usize| {
            let instance =
                json!({"addresses": ["127.0.1.1"], "metadata": n, "userdata": "x".repeat(50_000)});
            server.admin().send("PUT", &format!("/admin/v1/instances/m{n}"), instance)
        };
        let refused = (0..100).find(|n| write(&server, *n).status != 201).unwrap();
        let is_as_acknowledged = |server: &Server, count: usize| {
            assert_eq!(server.guest("127.0.1.1").get("/metadata").is(200).json(), count - 1);
            let export = server.admin().get("/admin/v1/export").json();
            assert_eq!(export["instances"].as_array().unwrap().len(), count);
            server.admin().get("/healthz/readiness").is(200);
        };
        for _ in 0..2 {
            write(&server, refused).is(507).says("disk is full");
            let metrics =
                server.admin().get("/metrics").says("firstlight_store_failed_writes_total");
            assert!(!metrics.text().contains("failed_writes_total 0"));
            is_as_acknowledged(&server, refused);
            server.restart();
        }
        write(&server, refused).is(507);
        sh("rm /run/small/ballast");
        write(&server, refused).is(201);
        server.restart();
        is_as_acknowledged(&server, refused + 1);
    });
}
