//! Hollow's configuration keys, and what becomes of each here.

pub const ENV_PREFIX: &str = "METADATASERVICE_";
pub const DEFAULT_FILES: [&str; 2] = [".metadataservice.yml", ".metadataservice.yaml"];

/// Each key, with the flag that it sets.
const KEYS: [(&str, &str); 25] = [
    ("listen", "listen"),
    ("shutdown_grace_period", "shutdown-grace-period"),
    ("logging.debug", "debug"),
    ("logging.pretty", "pretty"),
    ("crdb.enabled", "db-enabled"),
    ("oidc.enabled", "oidc"),
    ("oidc.audience", "oidc-aud"),
    ("oidc.issuer", "oidc-issuer"),
    ("oidc.jwksuri", "oidc-jwksuri"),
    ("oidc.claims.roles", "oidc-roles-claim"),
    ("oidc.claims.username", "oidc-username-claim"),
    ("lookup.enabled", "lookup-enabled"),
    ("lookup.service.url", "lookup-service-url"),
    ("lookup.baseurl", "lookup-service-url"),
    ("lookup.oidc.issuer", "lookup-oidc-issuer"),
    ("lookup.oidc.clientid", "lookup-oidc-client-id"),
    ("lookup.oidc.clientsecret", "lookup-oidc-client-secret"),
    ("lookup.oidc.audience", "lookup-oidc-aud"),
    ("lookup.oidc.scopes", "lookup-oidc-scopes"),
    ("cache_ttl", "lookup-ttl"),
    ("cache.ttl", "lookup-ttl"),
    ("gin.trustedproxies", "trusted-proxies"),
    ("metadata.api_url", "api-url"),
    ("metadata.phone_home_url", "phone-home-url"),
    ("metadata.user_state_url", "user-state-url"),
];

/// Keys that say where Hollow's records are.
const DATABASE_KEYS: [&str; 5] =
    ["crdb.uri", "crdb.host", "crdb.user", "crdb.password", "crdb.params"];

/// A file's `oidc.enabled` and the variable's `OIDC_ENABLED` are one key.
fn is_spelling_of(name: &str, key: &str) -> bool {
    name.replace('.', "_").eq_ignore_ascii_case(&key.replace('.', "_"))
}

pub fn flag_for(name: &str) -> Option<&'static str> {
    KEYS.iter().find(|(key, _)| is_spelling_of(name, key)).map(|(_, flag)| *flag)
}

pub fn names_database(name: &str) -> bool {
    DATABASE_KEYS.iter().any(|key| is_spelling_of(name, key))
}

/// Whether the key tunes something that does not exist here.
pub fn is_harmless(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.starts_with("crdb") || name.starts_with("tracing")
}
