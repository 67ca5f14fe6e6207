//! Finds a caller's record: in the store, or else by asking the upstream.

use std::sync::Arc;

use firstlight_model::{Instance, Kind, Objects, Record, StoredInstance};
use firstlight_store::{Lookup, Push, Store};
use jiff::Timestamp;

use crate::{
    error::{Code, Error},
    metrics::FleetMetrics,
    upstream::{Lookups, Question, Who},
};

/// Each document may be asked for by id, by address, and by the id that the address led to.
const MAX_QUESTIONS: usize = 6;

/// An instance, and the resources of the same moment.
pub type Found = (StoredInstance, Arc<Objects>);

#[derive(Clone)]
pub(crate) struct Records {
    pub store: Option<Arc<Store>>,
    pub upstream: Option<Arc<Lookups>>,
    pub metrics: Arc<FleetMetrics>,
}

impl Records {
    /// The store, for what means nothing without one.
    pub fn required_store(&self) -> Result<&Arc<Store>, Error> {
        let problem = "this server keeps no records (--db-enabled=false)";
        self.store.as_ref().ok_or_else(|| Error::Refused(Code::NoStore, problem.to_owned()))
    }

    /// The record may still lack documents that it `needs`.
    pub async fn find(&self, who: Who, needs: &[Kind]) -> Result<Option<Found>, Error> {
        let record = self.stored(who).await?;
        let mut is_whole = true;
        for kind in needs {
            let (is_held, metrics) = (self.holds(record.as_ref(), *kind), self.metrics.of(*kind));
            if is_held { &metrics.cache_hit } else { &metrics.cache_miss }.inc();
            is_whole &= is_held;
        }
        match (&self.upstream, &self.store) {
            (Some(upstream), Some(_)) if !is_whole => {
                Box::pin(self.complete(upstream, who, needs)).await
            }
            (Some(upstream), None) => Box::pin(pass_through(upstream, who, needs)).await,
            _ => Ok(record),
        }
    }

    async fn stored(&self, who: Who) -> Result<Option<Found>, Error> {
        Ok(match (&self.store, who) {
            (None, _) => None,
            (Some(store), Who::Address(ip)) => store.find(Lookup::Address(ip)).await?,
            (Some(store), Who::Id(id)) => store.find(Lookup::Id(id)).await?,
        })
    }

    fn holds(&self, found: Option<&Found>, kind: Kind) -> bool {
        let Some((stored, _)) = found else { return false };
        let record = &stored.record;
        if record.instance.document(kind).is_none() {
            return kind == Kind::Userdata && stored.additions().userdata_template.is_some();
        }
        let ttl = self.upstream.as_ref().and_then(|upstream| upstream.policy.ttl);
        (record.fetched_at[kind as usize].zip(ttl))
            .is_none_or(|(at, ttl)| Timestamp::now().duration_since(at).unsigned_abs() < ttl)
    }

    /// Serves only what the store holds afterwards, so a write that came meanwhile wins.
    async fn complete(
        &self,
        upstream: &Arc<Lookups>,
        who: Who,
        needs: &[Kind],
    ) -> Result<Option<Found>, Error> {
        let mut asked = Vec::new();
        while asked.len() <= MAX_QUESTIONS {
            let record = self.stored(who).await?;
            let about = match (&record, who) {
                (Some((stored, _)), _) => Who::Id(stored.instance().id),
                (None, Who::Address(_)) => who,
                // A ticket does not bring a deleted instance back.
                (None, Who::Id(_)) => return Ok(None),
            };
            let missing = needs.iter().filter(|kind| !self.holds(record.as_ref(), **kind));
            let mut questions = missing.map(|kind| Question { kind: *kind, about });
            let Some(question) = questions.find(|question| !asked.contains(question)) else {
                return Ok(record);
            };
            asked.push(question);
            if let Some(reply) = upstream.ask(question).await? {
                asked.push(Question { about: Who::Id(reply.id), ..question });
                asked.dedup();
            }
        }
        Err(Error::unavailable("this address keeps changing its owner"))
    }
}

async fn pass_through(
    upstream: &Arc<Lookups>,
    about: Who,
    needs: &[Kind],
) -> Result<Option<Found>, Error> {
    let mut found: Option<Instance> = None;
    for kind in needs {
        let reply = upstream.ask(Question { kind: *kind, about }).await?;
        let Some(Push { id, addresses, document }) = reply else { continue };
        let instance = found.get_or_insert_with(|| Instance { addresses, ..Instance::new(id) });
        if instance.id == id {
            instance.set_document(document);
        }
    }
    Ok(found.map(|instance| (Record { instance, ..Record::default() }.into(), Arc::default())))
}
