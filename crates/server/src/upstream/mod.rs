//! Asks the upstream source of truth over HTTP. The fleet decides when.

mod client;
mod oauth;

use std::sync::Arc;

use firstlight_fleet::{Question, UpstreamClient, UpstreamPolicy};
use firstlight_store::Push;
use futures_util::future::BoxFuture;

use self::client::Client;
use crate::config::Config;

struct SharedClient(Arc<Client>);

impl UpstreamClient for SharedClient {
    fn fetch(&self, question: Question) -> BoxFuture<'_, Result<Option<Push>, String>> {
        Box::pin(self.0.fetch(question))
    }
}

/// `None` if the server has no upstream.
pub(crate) fn connect(
    config: &Config,
) -> reqwest::Result<Option<(Box<dyn UpstreamClient>, UpstreamPolicy)>> {
    let Some(upstream) = &config.upstream else { return Ok(None) };
    let client = Arc::new(Client::new(upstream, config)?);
    let early = client.clone();
    tokio::spawn(async move { early.check_credentials().await });
    let policy = UpstreamPolicy {
        ttl: upstream.ttl,
        negative_ttl: upstream.negative_ttl,
        max_in_flight: upstream.max_in_flight,
    };
    Ok(Some((Box::new(SharedClient(client)), policy)))
}
