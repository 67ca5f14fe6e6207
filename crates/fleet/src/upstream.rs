//! Asks the upstream source of truth, sparingly, and stores what it says.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use firstlight_model::Kind;
use firstlight_store::{Asked, Push, Store};
use foldhash::HashMap;
use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use jiff::Timestamp;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use uuid::Uuid;

use crate::{error::Error, metrics::FleetMetrics};

const MAX_REMEMBERED_ABSENCES: usize = 65_536;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Who {
    Address(IpAddr),
    Id(Uuid),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Question {
    pub kind: Kind,
    pub about: Who,
}

/// `None` if the upstream has no such document.
type Answer = Result<Option<Push>, Error>;

/// Makes one request of the upstream.
pub trait UpstreamClient: Send + Sync + 'static {
    /// `None` if it has no such document. An error says why there is no answer.
    fn fetch(&self, question: Question) -> BoxFuture<'_, Result<Option<Push>, String>>;
}

/// The flags of `firstlight serve` describe each value.
pub struct UpstreamPolicy {
    pub ttl: Option<Duration>,
    pub negative_ttl: Duration,
    pub max_in_flight: usize,
}

pub(crate) struct Lookups {
    pub policy: UpstreamPolicy,
    client: Box<dyn UpstreamClient>,
    store: Option<Arc<Store>>,
    metrics: Arc<FleetMetrics>,
    permits: Arc<Semaphore>,
    in_flight: Mutex<HashMap<Question, Shared<BoxFuture<'static, Answer>>>>,
    /// When each question last brought nothing that we could use.
    absences: Cache<Question, Instant>,
}

impl Lookups {
    pub fn new(
        client: Box<dyn UpstreamClient>,
        policy: UpstreamPolicy,
        store: Option<Arc<Store>>,
        metrics: Arc<FleetMetrics>,
    ) -> Arc<Self> {
        Arc::new(Self {
            client,
            permits: Semaphore::new(policy.max_in_flight.min(Semaphore::MAX_PERMITS)).into(),
            policy,
            store,
            metrics,
            in_flight: Mutex::default(),
            absences: Cache::new(MAX_REMEMBERED_ABSENCES),
        })
    }

    /// Callers with the same question share one request, which goes on if they all hang up.
    pub async fn ask(self: &Arc<Self>, question: Question) -> Answer {
        let flight = {
            let mut in_flight = self.in_flight.lock();
            if self
                .absences
                .get(&question)
                .is_some_and(|at| at.elapsed() < self.policy.negative_ttl)
            {
                return Ok(None);
            }
            if let Some(flight) = in_flight.get(&question) {
                flight.clone()
            } else {
                let (lookups, permit) = (self.clone(), self.permit()?);
                let task = tokio::spawn(async move {
                    let answer = lookups.look_up(question, permit).await;
                    lookups.in_flight.lock().remove(&question);
                    answer
                });
                let answer = task.map(|ended| ended.map_err(Error::internal)?);
                in_flight.entry(question).or_insert(answer.boxed().shared()).clone()
            }
        };
        flight.await
    }

    /// Makes a request of its own, since one in flight may predate what the caller knows.
    pub async fn ask_afresh(&self, question: Question) -> Answer {
        self.look_up(question, self.permit()?).await
    }

    fn permit(&self) -> Result<OwnedSemaphorePermit, Error> {
        self.permits.clone().try_acquire_owned().map_err(|_| {
            let most = self.policy.max_in_flight;
            Error::unavailable(format!("over the limit of {most} upstream lookups (--max-lookups)"))
        })
    }

    async fn look_up(&self, question: Question, _permit: OwnedSemaphorePermit) -> Answer {
        let metrics = self.metrics.of(question.kind);
        let revision = self.store.as_ref().map_or(0, |store| store.latest_revision());
        let asked = Asked { revision, at: Timestamp::now() };
        metrics.lookup_request.inc();
        let reply = self.client.fetch(question).await.map_err(|cause| {
            metrics.lookup_error.inc();
            Error::internal(format!("the upstream lookup of {question:?} failed: {cause}"))
        })?;
        let stored = self.keep(question, reply.clone(), asked).await;
        if stored.inspect_err(|_| metrics.store_error.inc())? {
            self.absences.remove(&question);
        } else {
            self.absences.insert(question, Instant::now());
        }
        Ok(reply)
    }

    /// Whether the reply was of use.
    async fn keep(
        &self,
        question: Question,
        reply: Option<Push>,
        asked: Asked,
    ) -> Result<bool, Error> {
        let Some(store) = &self.store else { return Ok(reply.is_some()) };
        match (reply, question.about) {
            (Some(reply), _) => {
                let is_stored = store.store_reply(reply, asked).await?;
                self.metrics.of(question.kind).inserts.inc_by(is_stored.into());
                Ok(is_stored)
            }
            (None, Who::Id(id)) => {
                Ok(store.store_absence(id, question.kind, asked).await.map(|()| false)?)
            }
            (None, Who::Address(_)) => Ok(false),
        }
    }
}
