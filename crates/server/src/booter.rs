//! Puts the netboot crate's questions to the fleet.

use std::sync::Arc;

use firstlight_fleet::boot::{Boots, ScriptRequest};
use firstlight_model::Mac;
use firstlight_netboot::{Booter, Lease, NoLease, Plan, Query, Refusal, Segment, Verdict};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderValue, header};

use crate::{config::Config, proxies::is_relayed};

pub(crate) struct FleetBooter {
    pub boots: Arc<Boots>,
    pub config: Arc<Config>,
}

impl Booter for FleetBooter {
    fn plan<'a>(&'a self, query: Query, host: &'a str) -> Verdict<'a, Arc<Plan>> {
        Box::pin(async move { self.plan_for_request(query, host, &HeaderMap::new()).await })
    }

    fn plan_for_request<'a>(
        &'a self,
        query: Query,
        host: &'a str,
        headers: &'a HeaderMap,
    ) -> Verdict<'a, Arc<Plan>> {
        Box::pin(async move {
            let agent = headers.get(header::USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
            let request = ScriptRequest {
                caller: query.caller.ok_or_else(|| Refusal::new("its address is not known"))?,
                server_url: self.config.guests.base_url(host),
                direct_url: format!("http://{host}"),
                is_relayed: is_relayed(headers),
                is_boot_loader: agent.starts_with(b"iPXE/") || agent.starts_with(b"gPXE/"),
            };
            Ok(Arc::new(self.boots.script(query, request).await?))
        })
    }

    fn admit(&self, query: Query) -> Verdict<'_, ()> {
        Box::pin(self.boots.admit(query))
    }

    fn lease_on<'a>(
        &'a self,
        mac: Mac,
        segment: &'a Segment,
    ) -> BoxFuture<'a, Result<Lease, NoLease>> {
        Box::pin(self.boots.lease(mac, segment))
    }
}
