//! Slow work that many callers want the result of. It runs once, whether or not any of them waits.

use std::{
    convert::Infallible,
    hash::Hash,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use serde::Serialize;
use tokio::{sync::watch, time::timeout};
use utoipa::ToSchema;

const MAX_JOBS: usize = 1024;
/// How long a caller waits for a newer result when there is an older one.
const REFRESH_TIMEOUT: Duration = Duration::from_secs(2);
/// Firmware asks every few seconds, and each time must not be another download. So a failure
/// stands for this long, and for some times as long as it took.
const SHORTEST_FAILURE_LIFE: Duration = Duration::from_secs(10);
const FAILURE_LIFE_FACTOR: u32 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Readiness<T> {
    Ready(T),
    Working(Activity),
    Failed(String),
}

/// What a job is doing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, ToSchema)]
pub struct Activity {
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_done: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bytes_total: Option<u64>,
}

/// Where a job says what it is doing.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Activity>>);

/// On what terms a caller asks.
#[derive(Clone, Copy)]
pub struct Wait {
    pub timeout: Duration,
    /// No earlier result will do, since an operator may just have mended something.
    pub afresh: bool,
}

struct State<T> {
    running: Option<Progress>,
    /// With the time until which it stands.
    outcome: Option<(Result<T, String>, Instant)>,
}

pub(super) struct Jobs<K, T>(Cache<K, watch::Sender<State<T>>>);

impl Progress {
    pub fn step(&self, message: impl Into<String>) {
        *self.0.lock() = Activity { message: message.into(), ..Activity::default() };
    }

    pub fn bytes(&self, done: u64, total: Option<u64>) {
        let mut activity = self.0.lock();
        (activity.bytes_done, activity.bytes_total) = (Some(done), total);
    }
}

impl Wait {
    pub fn up_to(timeout: Duration) -> Self {
        Self { timeout, afresh: false }
    }
}

impl<K: Clone + Eq + Hash, T: Clone + Send + Sync + 'static> Jobs<K, T> {
    pub fn new() -> Self {
        Self(Cache::new(MAX_JOBS))
    }

    /// `work` is given the last good result, and gives a new one with the time that it stands for.
    pub async fn get<F>(
        &self,
        key: K,
        wait: Wait,
        work: impl FnOnce(Progress, Option<T>) -> F,
    ) -> Readiness<T>
    where
        F: Future<Output = Result<(T, Duration), String>> + Send + 'static,
    {
        let blank =
            || Ok::<_, Infallible>(watch::Sender::new(State { running: None, outcome: None }));
        let Ok(job) = self.0.get_or_insert_with(&key, blank);
        let mut start = None;
        job.send_modify(|state| {
            let earlier = state.good_result();
            let stands = state.outcome.as_ref().is_some_and(|(_, until)| Instant::now() < *until);
            state.outcome.take_if(|(result, _)| wait.afresh || (result.is_err() && !stands));
            if state.running.is_none() && (wait.afresh || !stands) {
                start = Some((state.running.insert(Progress::default()).clone(), earlier));
            }
        });
        if let Some((progress, earlier)) = start {
            tokio::spawn(run(job.clone(), work(progress, earlier)));
        }
        let has_earlier = job.borrow().outcome.is_some();
        let limit = if has_earlier { wait.timeout.min(REFRESH_TIMEOUT) } else { wait.timeout };
        _ = timeout(limit, job.subscribe().wait_for(|state| state.running.is_none())).await;
        job.borrow().readiness()
    }
}

impl<T: Clone> State<T> {
    fn good_result(&self) -> Option<T> {
        self.outcome.as_ref()?.0.clone().ok()
    }

    fn readiness(&self) -> Readiness<T> {
        match &self.outcome {
            Some((Ok(value), _)) => Readiness::Ready(value.clone()),
            Some((Err(reason), _)) => Readiness::Failed(reason.clone()),
            None => Readiness::Working(self.running.clone().unwrap_or_default().0.lock().clone()),
        }
    }
}

async fn run<T: Send + Sync + 'static>(
    job: watch::Sender<State<T>>,
    work: impl Future<Output = Result<(T, Duration), String>> + Send + 'static,
) {
    let started = Instant::now();
    // A task of its own, so that a panic ends the job and does not leave it running for ever.
    let result = tokio::spawn(work).await;
    let (result, life) = match result.map_err(|cause| cause.to_string()).flatten() {
        Ok((value, life)) => (Ok(value), life),
        Err(reason) => {
            tracing::warn!("{reason}");
            (Err(reason), SHORTEST_FAILURE_LIFE.max(FAILURE_LIFE_FACTOR * started.elapsed()))
        }
    };
    job.send_replace(State { running: None, outcome: Some((result, Instant::now() + life)) });
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    const LONG: Duration = Duration::from_secs(3600);

    async fn get(jobs: &Jobs<(), u8>, wait: Wait, result: Result<u8, &str>) -> Readiness<u8> {
        let result = result.map(|value| (value, LONG)).map_err(str::to_owned);
        jobs.get((), wait, |_, _| async { result }).await
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn callers_share_one_run_and_see_how_far_it_is() {
        let jobs = Jobs::new();
        let (finish, finished) = oneshot::channel();
        let slow = |progress: Progress, _| {
            progress.step("fetching");
            async { Ok((finished.await.unwrap(), LONG)) }
        };
        jobs.get((), Wait::up_to(Duration::ZERO), slow).await;
        let working = Activity { message: "fetching".into(), ..Activity::default() };
        assert_eq!(
            get(&jobs, Wait::up_to(Duration::ZERO), Ok(2)).await,
            Readiness::Working(working)
        );
        finish.send(1).unwrap();
        assert_eq!(get(&jobs, Wait::up_to(LONG), Ok(2)).await, Readiness::Ready(1));
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_failure_stands_until_an_operator_asks_afresh() {
        let jobs = Jobs::new();
        let failed = Readiness::Failed("gone".into());
        assert_eq!(get(&jobs, Wait::up_to(LONG), Err("gone")).await, failed);
        assert_eq!(get(&jobs, Wait::up_to(LONG), Ok(1)).await, failed);
        assert_eq!(
            get(&jobs, Wait { timeout: LONG, afresh: true }, Ok(1)).await,
            Readiness::Ready(1)
        );
    }
}
