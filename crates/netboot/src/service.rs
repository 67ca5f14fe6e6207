//! What the DHCP, TFTP and HTTP sides share.

use std::{net::IpAddr, sync::Arc};

use bytes::Bytes;
use firstlight_model::Mac;

use crate::{
    Booter, Cache, Event, Firmware, Loaders, LocalFiles, Observer, Query, Refusal, Sealer, Stage,
    Step,
};

pub struct Netboot {
    pub booter: Arc<dyn Booter>,
    pub observer: Arc<dyn Observer>,
    pub loaders: Loaders,
    pub sealer: Sealer,
    pub local_files: LocalFiles,
    pub cache: Cache,
}

impl Netboot {
    pub fn report(&self, query: Query, outcome: Result<Step<'_>, &Refusal>) {
        let Query { mac, stage, caller, .. } = query;
        self.observer.observe(&Event { mac, stage, caller, outcome });
    }

    /// Asks the booter, and reports a refusal.
    pub(crate) async fn admit(&self, query: Query) -> Result<(), Refusal> {
        self.booter.admit(query).await.inspect_err(|refusal| self.report(query, Err(refusal)))
    }

    /// The loader for a machine that may have it, and the query under which to report on it.
    pub(crate) async fn loader(
        &self,
        mac: Mac,
        firmware: Firmware,
        caller: IpAddr,
    ) -> Result<(Query, Bytes), Refusal> {
        let query =
            Query { mac, arch: Some(firmware.arch()), stage: Stage::Loader, caller: Some(caller) };
        self.admit(query).await?;
        let loader = self.loaders.get(firmware).inspect_err(|why| self.report(query, Err(why)))?;
        Ok((query, loader.clone()))
    }
}
