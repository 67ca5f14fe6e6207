//! GCE's routes, with their wait for a change.

use std::time::Duration;

use firstlight_dialects::gce::{Answer, Query};
use firstlight_fleet::Machine;
use firstlight_store::Watch;
use http::{HeaderName, HeaderValue, StatusCode, header};
use prometheus::IntGauge;

use super::call::Call;
use crate::reply::{self, HttpError, Reply};

pub(super) const FLAVOR: HeaderName = HeaderName::from_static("metadata-flavor");
pub(super) const GOOGLE: HeaderValue = HeaderValue::from_static("Google");
/// An upstream does not announce its changes, so a watcher of its records looks again this often.
const UPSTREAM_POLL: Duration = Duration::from_secs(10);

struct Counted<'a>(&'a IntGauge);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.dec();
    }
}

impl Call<'_> {
    pub(super) async fn gce(&self, path: &str) -> Reply {
        if self.parts.headers.get(FLAVOR) != Some(&GOOGLE) {
            return Err(HttpError::new(
                StatusCode::FORBIDDEN,
                "send the header Metadata-Flavor: Google",
            ));
        }
        self.refuse_if_relayed()?;
        let query = Query::parse(self.parts.uri.query().unwrap_or_default())
            .map_err(HttpError::bad_request)?;
        let Answer { page, etag } = if query.wait_for_change {
            self.next_change(path, &query).await?
        } else {
            self.read(self.admit().await?.machine, path, &query).await?
        };
        let mut response = reply::page(page);
        response.headers_mut().insert(header::ETAG, etag.try_into().map_err(HttpError::internal)?);
        Ok(response)
    }

    async fn read(&self, machine: Machine, path: &str, query: &Query) -> Result<Answer, HttpError> {
        self.app
            .fleet
            .views
            .gce(machine, path, query.format())
            .await?
            .ok_or_else(HttpError::not_found)
    }

    /// Holds nothing of the record while it waits, and identifies the caller again at each wake.
    async fn next_change(&self, path: &str, query: &Query) -> Result<Answer, HttpError> {
        let app = self.app;
        let id = self.admit().await?.machine.instance().id;
        // Listening starts before the first read, so that no change falls between the two.
        let mut watch = app.store().map(|store| store.watch(id));
        let (mut known, mut place, mut is_over) = (query.last_etag.clone(), None, false);
        let mut timeout =
            std::pin::pin!(tokio::time::sleep(query.timeout.unwrap_or(Duration::MAX)));
        loop {
            // If the address has a new owner, whoever opened this connection is not that owner.
            let machine = self.admit().await?.machine;
            if machine.instance().id != id {
                return Err(HttpError::not_found());
            }
            let answer = self.read(machine, path, query).await?;
            if is_over || *known.get_or_insert_with(|| answer.etag.clone()) != answer.etag {
                return Ok(answer);
            }
            drop(answer);
            if place.is_none() {
                let permit = app.watchers.try_acquire().map_err(|_| {
                    let most = app.config.http.watchers;
                    HttpError::busy(format!("over the limit of {most} watchers (--max-watchers)"))
                })?;
                app.metrics.watchers.inc();
                place = Some((permit, Counted(&app.metrics.watchers)));
            }
            tokio::select! {
                () = changed(watch.as_mut()) => {}
                () = tokio::time::sleep(UPSTREAM_POLL), if app.fleet.has_upstream() => {}
                () = &mut timeout => is_over = true,
                () = self.hangup.wait() => is_over = true,
                () = app.tasks.stopping.cancelled() => return Err(HttpError::busy("the server is stopping")),
            }
        }
    }
}

async fn changed(watch: Option<&mut Watch>) {
    match watch {
        Some(watch) => watch.changed().await,
        None => std::future::pending().await,
    }
}
