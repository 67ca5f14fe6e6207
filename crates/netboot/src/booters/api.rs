//! Asks a Pixiecore API server, at `PREFIX/v1/boot/MAC`, what each machine boots.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use firstlight_model::{ByteSize, Mac};
use http::{HeaderMap, StatusCode};
use tokio::{sync::Semaphore, time::timeout};
use url::Url;

use super::api_reply;
use crate::{
    Booter, LocalFiles, Plan, Query, Refusal, Source, Stage, Verdict,
    flight::Flights,
    plan::redacted,
    upstream::{Upstream, explain},
};

const MAX_REPLY: ByteSize = ByteSize(1 << 20);
const MAX_CONCURRENT_CALLS: usize = 256;
const MAX_REMEMBERED_MACHINES: usize = 65_536;

/// iPXE waits only two seconds for a proxy's offer. If the API takes longer than this to repeat a
/// recent yes, that yes stands.
const DHCP_TIMEOUT: Duration = Duration::from_millis(500);

/// How long a yes serves for the steps up to the script.
const FIRMWARE_MEMORY: Duration = Duration::from_secs(60);

/// How long it serves for the steps after the script, which include slow downloads.
const DOWNLOAD_MEMORY: Duration = Duration::from_secs(3600);

pub struct ApiBooter {
    api: Arc<Api>,
    calls: Flights<Mac, Result<Arc<Plan>, Refusal>>,
}

struct Api {
    /// `PREFIX/v1`, against which relative URLs resolve.
    base: Url,
    timeout: Duration,
    local_files: LocalFiles,
    upstream: Upstream,
    slots: Semaphore,
    /// When each machine's latest answer came, if it was a yes.
    admitted: quick_cache::sync::Cache<Mac, Instant>,
}

impl ApiBooter {
    /// A reply that names a file outside `local_files` is refused.
    pub fn new(mut prefix: Url, timeout: Duration, local_files: LocalFiles) -> Self {
        prefix.set_path(&format!("{}/v1", prefix.path().trim_end_matches('/')));
        let api = Api {
            base: prefix,
            timeout,
            local_files,
            upstream: Upstream::default(),
            slots: Semaphore::new(MAX_CONCURRENT_CALLS),
            admitted: quick_cache::sync::Cache::new(MAX_REMEMBERED_MACHINES),
        };
        Self { api: Arc::new(api), calls: Flights::default() }
    }

    async fn ask(&self, mac: Mac) -> Result<Arc<Plan>, Refusal> {
        let api = Arc::clone(&self.api);
        let call = self.calls.join(mac, |flight| async move {
            let verdict = api.verdict(mac).await;
            match verdict {
                Ok(_) => api.admitted.insert(mac, Instant::now()),
                Err(_) => drop(api.admitted.remove(&mac)),
            }
            flight.finish(verdict);
        });
        call.await.unwrap_or_else(|| Err(Refusal::new("the call to the API was cut short")))
    }
}

impl Booter for ApiBooter {
    /// Always a fresh answer, so a remembered yes never installs a machine twice.
    fn plan(&self, query: Query, _: &str) -> Verdict<'_, Arc<Plan>> {
        Box::pin(self.ask(query.mac))
    }

    fn admit(&self, Query { mac, stage, .. }: Query) -> Verdict<'_, ()> {
        let memory = match stage {
            Stage::Kernel | Stage::Initrd | Stage::Booting => DOWNLOAD_MEMORY,
            _ => FIRMWARE_MEMORY,
        };
        let remembered = self.api.admitted.get(&mac).is_some_and(|then| then.elapsed() < memory);
        Box::pin(async move {
            let fresh = async { self.ask(mac).await.map(drop) };
            match (remembered, stage) {
                (false, _) => fresh.await,
                (true, Stage::Dhcp) => timeout(DHCP_TIMEOUT, fresh).await.unwrap_or(Ok(())),
                (true, _) => Ok(()),
            }
        })
    }
}

impl Api {
    async fn verdict(&self, mac: Mac) -> Result<Arc<Plan>, Refusal> {
        let mut url = self.base.clone();
        url.set_path(&format!("{}/boot/{mac}", self.base.path()));
        let refuse = |problem: String| Refusal::new(format!("{}: {problem}", redacted(&url)));
        let late = |_| format!("no answer in {:?} (--api-request-timeout)", self.timeout);
        let reply = timeout(self.timeout, self.get(&url)).await.map_err(late).flatten();
        let plan = api_reply::parse(&reply.map_err(refuse)?, &self.base)
            .map_err(|error| refuse(error.to_string()))?;
        if let Plan::Linux(linux) = &plan {
            linux.check_cmdline_length().map_err(|error| refuse(format!("`cmdline`: {error}")))?;
            for file in linux.files() {
                if let Source::Path(path) = &file.source {
                    let checked = self.local_files.check_async(path).await;
                    checked.map_err(|error| refuse(error.to_string()))?;
                }
            }
        }
        Ok(Arc::new(plan))
    }

    async fn get(&self, url: &Url) -> Result<Vec<u8>, String> {
        let _slot = self.slots.acquire().await;
        let mut response = self.upstream.get(url, HeaderMap::new()).await?;
        if response.status() != StatusCode::OK {
            return Err(format!("answered {}", response.status()));
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(explain)? {
            if body.len() + chunk.len() > MAX_REPLY.0 {
                return Err(format!("the reply is over the limit of {MAX_REPLY}"));
            }
            body.extend(chunk);
        }
        Ok(body)
    }
}
