//! A Firstlight server.

use ureq::http::Method;

use super::{Provider, aws, documents, gcp};
use crate::{
    http::{Client, Tokens},
    source::{Miss, Source},
};

const NAME: &str = "Firstlight";

pub struct Firstlight {
    client: Client,
    /// Set when nobody said that there is a Firstlight server at this address.
    is_a_guess: bool,
}

impl Firstlight {
    /// The long poll is in the server's GCE view, which wants Google's header.
    pub fn new(client: Client, is_a_guess: bool) -> Self {
        Self { client: gcp::with_flavor(client).with_tokens(Tokens::IMDS), is_a_guess }
    }

    fn metadata(&self) -> Result<Option<Vec<u8>>, Miss> {
        if !self.is_a_guess {
            return self.client.probe_known("/metadata");
        }
        let metadata = self.client.probe("/metadata")?;
        match documents::json_object(&metadata) {
            Ok(_) => Ok(Some(metadata)),
            Err(_) => Err(Miss::Absent(format!("{}/metadata is not JSON", self.client.base()))),
        }
    }
}

impl Provider for Firstlight {
    fn fetch(&self) -> Result<Source, Miss> {
        let mut source = Source::new(NAME);
        let metadata = self.metadata()?;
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
        self.client.copy("/latest/meta-data/", &gaps, &mut source)?;
        source.userdata = self.client.get("/userdata")?;

        if metadata.is_none() && source.files.is_empty() && source.userdata.is_none() {
            let server = self.client.base();
            return Err(Miss::Silent(format!("{server} has no instance for this machine")));
        }
        source.private_metadata = metadata;
        Ok(source)
    }

    fn wait_for_change(&self, seen: Option<&str>) -> Result<Option<String>, Miss> {
        gcp::wait_for_any_change(&self.client, seen)
    }

    fn phone_home(&self, _: &Source) -> Result<bool, Miss> {
        match self.client.report(Method::POST, "/phone-home", None)? {
            true => Ok(true),
            false => Err(Miss::broken(self.client.base(), "it did not take the report")),
        }
    }
}
