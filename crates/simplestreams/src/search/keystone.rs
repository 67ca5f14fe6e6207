//! Finds a stream's URL in an OpenStack cloud's service catalog, through Keystone v3.

use std::{collections::BTreeMap, fmt, path::Path};

use reqwest::{Certificate, redirect::Policy};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    Error, Location, Result,
    read::fetch::{DEFAULT_MAX_SIZE, build_client, read_file, unreachable},
};

/// The `OS_*` variables of an `openrc` file.
#[derive(Clone)]
pub struct Keystone(BTreeMap<String, String>);

#[derive(Deserialize)]
struct Reply {
    token: Token,
}

#[derive(Deserialize)]
struct Token {
    #[serde(default)]
    catalog: Vec<Service>,
}

#[derive(Deserialize)]
struct Service {
    r#type: String,
    name: Option<String>,
    endpoints: Vec<Endpoint>,
}

#[derive(Deserialize)]
struct Endpoint {
    interface: String,
    region: Option<String>,
    region_id: Option<String>,
    url: String,
}

impl Keystone {
    /// `None` without `OS_AUTH_URL`.
    pub fn from_variables(variables: impl IntoIterator<Item = (String, String)>) -> Option<Self> {
        let variables = variables.into_iter().filter_map(|(name, value)| {
            Some((name.strip_prefix("OS_")?.to_owned(), value))
                .filter(|(_, value)| !value.is_empty())
        });
        Some(Self(variables.collect())).filter(|keystone| keystone.0.contains_key("AUTH_URL"))
    }

    /// Overrides `OS_REGION_NAME`.
    pub fn in_region(mut self, region: &str) -> Self {
        self.0.insert("REGION_NAME".into(), region.into());
        self
    }

    /// The first of these variables that is set.
    fn get(&self, names: &[&str]) -> Option<&str> {
        names.iter().find_map(|name| self.0.get(*name)).map(String::as_str)
    }

    /// Every failure counts as an unreachable source, so that stale credentials in a shell do not
    /// stop a search that another source can answer.
    pub async fn endpoint(&self, service: &str) -> Result<Location> {
        let base = self.get(&["AUTH_URL"]).unwrap_or_default().trim().trim_end_matches('/');
        let base =
            ["/v3", "/v2.0"].iter().find_map(|version| base.strip_suffix(version)).unwrap_or(base);
        let url = format!("{base}/v3/auth/tokens");
        let failed =
            |reason: String| Error::Unreachable { url: url.clone(), reason, worth_retrying: false };

        let auth = self.auth().map_err(|reason| failed(reason.into()))?;
        let authorities =
            self.authorities().map_err(|reason| failed(format!("OS_CACERT: {reason}")))?;
        // A redirect would take the password with it.
        let client =
            build_client(|b| b.redirect(Policy::none()).tls_certs_merge(authorities.clone()))?;
        let sent = client.post(&url).json(&json!({"auth": auth})).send().await;
        let reply = sent.map_err(|error| unreachable(&url, error))?;
        if !reply.status().is_success() {
            return Err(failed(format!("HTTP {}; check the OS_* variables", reply.status())));
        }
        let reply: Reply = reply.json().await.map_err(|error| unreachable(&url, error))?;
        match self.choose(&reply.token.catalog, service).map(str::parse) {
            Some(Ok(location @ Location::Web(_))) => Ok(location),
            Some(_) => Err(failed(format!("the {service} endpoint is not an HTTP URL"))),
            None => Err(failed(format!("the catalog has no {service} endpoint for this region"))),
        }
    }

    fn authorities(&self) -> Result<Vec<Certificate>, Box<dyn std::error::Error>> {
        let Some(file) = self.get(&["CACERT"]) else { return Ok(Vec::new()) };
        Ok(Certificate::from_pem_bundle(&read_file(Path::new(file), DEFAULT_MAX_SIZE)?)?)
    }

    fn choose<'c>(&self, catalog: &'c [Service], service: &str) -> Option<&'c str> {
        let interface =
            self.get(&["INTERFACE", "ENDPOINT_TYPE"]).unwrap_or("public").trim_end_matches("URL");
        let region = self.get(&["REGION_NAME"]);
        let services =
            catalog.iter().filter(|s| s.r#type == service || s.name.as_deref() == Some(service));
        let endpoint = services.flat_map(|service| &service.endpoints).find(|endpoint| {
            let regions = [endpoint.region.as_deref(), endpoint.region_id.as_deref()];
            endpoint.interface == interface && (region.is_none() || regions.contains(&region))
        });
        endpoint.map(|endpoint| endpoint.url.as_str())
    }

    fn auth(&self) -> Result<Value, &'static str> {
        let identity = |method: &str, proof: Value| json!({"methods": [method], method: proof});
        let user =
            || self.named(&["USER_ID"], &["USERNAME"], "USER").ok_or("OS_USERNAME is not set");
        if let Some(secret) = self.get(&["APPLICATION_CREDENTIAL_SECRET"]) {
            // It has a project of its own, and Keystone refuses a scope with it.
            let proof = match self.get(&["APPLICATION_CREDENTIAL_ID"]) {
                Some(id) => json!({"id": id, "secret": secret}),
                None => {
                    json!({"name": self.get(&["APPLICATION_CREDENTIAL_NAME"]), "user": user()?, "secret": secret})
                }
            };
            return Ok(json!({"identity": identity("application_credential", proof)}));
        }
        let identity = if let Some(password) = self.get(&["PASSWORD"]) {
            let mut user = user()?;
            user["password"] = password.into();
            identity("password", json!({"user": user}))
        } else {
            let token = self.get(&["TOKEN"]);
            identity(
                "token",
                json!({"id": token.ok_or("no OS_PASSWORD, OS_TOKEN or application credential is set")?}),
            )
        };
        Ok(
            match self.named(
                &["PROJECT_ID", "TENANT_ID"],
                &["PROJECT_NAME", "TENANT_NAME"],
                "PROJECT",
            ) {
                Some(project) => json!({"identity": identity, "scope": {"project": project}}),
                None => json!({"identity": identity}),
            },
        )
    }

    /// A user or a project: by its id, or by its name within a domain.
    fn named(&self, ids: &[&str], names: &[&str], kind: &str) -> Option<Value> {
        if let Some(id) = self.get(ids) {
            return Some(json!({"id": id}));
        }
        let domain = [kind, "DEFAULT", ""].into_iter().find_map(|owner| {
            let variable = |key| format!("{owner}_DOMAIN_{key}").trim_start_matches('_').to_owned();
            let id = self.get(&[&variable("ID")]).map(|id| json!({"id": id}));
            id.or_else(|| self.get(&[&variable("NAME")]).map(|name| json!({"name": name})))
        });
        Some(
            json!({"name": self.get(names)?, "domain": domain.unwrap_or(json!({"id": "default"}))}),
        )
    }
}

impl fmt::Debug for Keystone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Keystone").field(&self.get(&["AUTH_URL"])).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn auth(variables: &str) -> Result<Value, &'static str> {
        let variables =
            variables.split(' ').chain(["AUTH_URL=x"]).filter_map(|pair| pair.split_once('='));
        let variables = variables.map(|(name, value)| (format!("OS_{name}"), value.to_owned()));
        Keystone::from_variables(variables).unwrap().auth()
    }

    #[test]
    fn each_kind_of_openrc_gives_its_request() {
        assert_eq!(
            auth("USERNAME=ops PASSWORD=pw USER_DOMAIN_NAME=corp TENANT_NAME=lab"),
            Ok(json!({
                "identity": {"methods": ["password"], "password": {
                    "user": {"name": "ops", "domain": {"name": "corp"}, "password": "pw"}}},
                "scope": {"project": {"name": "lab", "domain": {"id": "default"}}}
            }))
        );
        assert_eq!(
            auth("APPLICATION_CREDENTIAL_ID=7 APPLICATION_CREDENTIAL_SECRET=s PROJECT_ID=1"),
            Ok(json!({"identity": {
                "methods": ["application_credential"], "application_credential": {"id": "7", "secret": "s"}}}))
        );
        assert_eq!(
            auth("TOKEN=t PROJECT_ID=1"),
            Ok(
                json!({"identity": {"methods": ["token"], "token": {"id": "t"}}, "scope": {"project": {"id": "1"}}})
            )
        );
        assert!(auth("USERNAME=ops").unwrap_err().contains("OS_PASSWORD"));
    }
}
