//! OpenStack's metadata service.

use super::{Provider, aws, documents};
use crate::{
    http::{Client, Tokens},
    source::{Miss, Source},
};

const NAME: &str = "openstack";
const META_DATA: &str = "/openstack/latest/meta_data.json";
const USERDATA: &str = "/openstack/latest/user_data";

pub struct OpenStack {
    client: Client,
    /// Set when `aws` is tried too, so that EC2's paths alone prove nothing.
    needs_own_paths: bool,
}

impl OpenStack {
    /// Nova issues no tokens, but a Firstlight server may demand one.
    pub fn new(client: Client, needs_own_paths: bool) -> Self {
        Self { client: client.with_tokens(Tokens::IMDS), needs_own_paths }
    }
}

impl Provider for OpenStack {
    fn fetch(&self) -> Result<Source, Miss> {
        let document = match self.client.probe(META_DATA) {
            Err(Miss::Absent(_)) if !self.needs_own_paths => {
                return aws::probe_tree(&self.client, NAME);
            }
            outcome => outcome?,
        };
        let mut own = Source::new(NAME);
        documents::read_openstack(&document, &mut own).map_err(|e| Miss::broken(META_DATA, e))?;
        let Some(hostname) = self.client.get(aws::HOSTNAME)? else {
            own.userdata = self.client.get(USERDATA)?;
            return Ok(own);
        };
        // The files come from the EC2 paths, but Nova lists only one key there.
        let mut source = aws::read_tree(&self.client, NAME, Some(hostname))?;
        if source.userdata.is_none() {
            source.userdata = self.client.get(USERDATA)?;
        }
        let keys = [&source.authorized_keys, &own.authorized_keys]
            .map(|keys| String::from_utf8_lossy(keys.as_deref().unwrap_or_default()).into_owned());
        if keys[1].lines().any(|key| !keys[0].contains(key)) {
            source.set_keys(keys);
        }
        Ok(source)
    }

    fn phone_home(&self, _: &Source) -> Result<bool, Miss> {
        aws::phone_home_if_firstlight(&self.client)
    }
}
