//! A Firstlight server.

use std::sync::OnceLock;

use ureq::http::Method;

use super::{Provider, aws, documents, gcp};
use crate::{
    http::{Client, Settings, Tokens},
    log,
    source::{Miss, Source},
};

pub struct Firstlight {
    given: Client,
    /// A ticket expires, and a watching agent outlives it. The machine's address may then do.
    without_ticket: Option<Client>,
    /// Who the ticket said that we are.
    instance_id: OnceLock<Vec<u8>>,
    ticket_has_expired: OnceLock<()>,
    /// Set when nobody said that there is a Firstlight server at this address.
    is_a_guess: bool,
}

impl Firstlight {
    pub fn new(client: Client, settings: &Settings, is_a_guess: bool) -> Self {
        // The long poll is in the server's GCE view, which wants Google's header.
        let prepare = |client| gcp::with_flavor(client).with_tokens(Tokens::IMDS);
        let plain_url = client.base().without_ticket();
        Self {
            given: prepare(client),
            without_ticket: plain_url.map(|url| prepare(Client::new(url, settings))),
            instance_id: OnceLock::new(),
            ticket_has_expired: OnceLock::new(),
            is_a_guess,
        }
    }

    fn client(&self) -> &Client {
        self.ticket_has_expired.get().and(self.without_ticket.as_ref()).unwrap_or(&self.given)
    }

    fn metadata(&self, client: &Client) -> Result<Option<Vec<u8>>, Miss> {
        if !self.is_a_guess {
            return client.probe_known("/metadata");
        }
        let metadata = client.probe("/metadata")?;
        match documents::json_object(&metadata) {
            Ok(_) => Ok(Some(metadata)),
            Err(_) => Err(Miss::Absent(format!("{}/metadata is not JSON", client.base()))),
        }
    }

    fn read(&self, client: &Client) -> Result<Source, Miss> {
        let mut source = Source::new("Firstlight");
        let metadata = self.metadata(client)?;
        if let Some(metadata) = &metadata {
            // A record's metadata may be any JSON value.
            let value = serde_json::from_slice::<serde_json::Value>(metadata);
            if let Some(fields) = value.map_err(|e| Miss::broken("/metadata", e))?.as_object() {
                documents::read_equinix_fields(fields, &mut source);
            }
        }
        // The EC2 view fills the gaps from the rest of the record: its id, name and addresses.
        let mut gaps = [&[("hostname", "hostname")], &aws::VALUES[..]].concat();
        gaps.retain(|(_, file)| !source.files.contains_key(file));
        client.copy("/latest/meta-data/", &gaps, &mut source)?;
        source.userdata = client.get("/userdata")?;

        if metadata.is_none() && source.files.is_empty() && source.userdata.is_none() {
            let server = client.base();
            return Err(Miss::Silent(format!("{server} has no instance for this machine")));
        }
        source.private_metadata = metadata;
        Ok(source)
    }

    /// Behind NAT the address may be another instance's, so it must give the same id.
    fn read_without_ticket(&self) -> Option<Source> {
        let known_id = self.instance_id.get()?;
        let source = self.read(self.without_ticket.as_ref()?).ok()?;
        (source.files.get("instance_id") == Some(known_id)).then_some(source)
    }
}

impl Provider for Firstlight {
    fn fetch(&self) -> Result<Source, Miss> {
        let source = match self.read(self.client()) {
            Err(refusal @ Miss::Broken(_)) if self.ticket_has_expired.get().is_none() => {
                let source = self.read_without_ticket().ok_or(refusal)?;
                log::info("The ticket is no longer good; going on by this machine's address");
                _ = self.ticket_has_expired.set(());
                source
            }
            outcome => outcome?,
        };
        if let Some(id) = source.files.get("instance_id") {
            self.instance_id.get_or_init(|| id.clone());
        }
        Ok(source)
    }

    fn wait_for_change(&self, seen: Option<&str>) -> Result<Option<String>, Miss> {
        gcp::wait_for_any_change(self.client(), seen)
    }

    fn phone_home(&self, _: &Source) -> Result<bool, Miss> {
        match self.client().report(Method::POST, "/phone-home", None)? {
            true => Ok(true),
            false => Err(Miss::broken(self.client().base(), "it did not take the report")),
        }
    }
}
