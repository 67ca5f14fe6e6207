//! Splits a connection string, a URL or `key=value` pairs, into libpq's parameters.
//!
//! <https://www.postgresql.org/docs/current/libpq-connect.html#LIBPQ-CONNSTRING>
//!
//! One misplaced character makes a password part of another parameter, so no error quotes a value.

use std::collections::HashMap;

use percent_encoding::percent_decode_str;

/// Each parameter, and the variable that gives its default.
pub(super) const PARAMETERS: [(&str, Option<&str>); 45] = [
    ("application_name", Some("PGAPPNAME")),
    ("channel_binding", Some("PGCHANNELBINDING")),
    ("client_encoding", None),
    ("connect_timeout", Some("PGCONNECT_TIMEOUT")),
    ("dbname", Some("PGDATABASE")),
    ("fallback_application_name", None),
    ("gssdelegation", None),
    ("gssencmode", Some("PGGSSENCMODE")),
    ("gsslib", None),
    ("host", Some("PGHOST")),
    ("hostaddr", Some("PGHOSTADDR")),
    ("keepalives", None),
    ("keepalives_count", None),
    ("keepalives_idle", None),
    ("keepalives_interval", None),
    ("krbsrvname", None),
    ("load_balance_hosts", Some("PGLOADBALANCEHOSTS")),
    ("max_protocol_version", None),
    ("min_protocol_version", None),
    ("options", Some("PGOPTIONS")),
    ("passfile", Some("PGPASSFILE")),
    ("password", Some("PGPASSWORD")),
    ("port", Some("PGPORT")),
    ("replication", None),
    ("require_auth", Some("PGREQUIREAUTH")),
    ("requirepeer", Some("PGREQUIREPEER")),
    ("requiressl", Some("PGREQUIRESSL")),
    ("service", Some("PGSERVICE")),
    ("ssl", None),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION")),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION")),
    ("sslcert", Some("PGSSLCERT")),
    ("sslcertmode", Some("PGSSLCERTMODE")),
    ("sslcompression", None),
    ("sslcrl", Some("PGSSLCRL")),
    ("sslcrldir", Some("PGSSLCRLDIR")),
    ("sslkey", Some("PGSSLKEY")),
    ("sslmode", Some("PGSSLMODE")),
    ("sslnegotiation", Some("PGSSLNEGOTIATION")),
    ("sslpassword", None),
    ("sslrootcert", Some("PGSSLROOTCERT")),
    ("sslsni", Some("PGSSLSNI")),
    ("target_session_attrs", Some("PGTARGETSESSIONATTRS")),
    ("tcp_user_timeout", None),
    ("user", Some("PGUSER")),
];

const ESCAPE_ADVICE: &str = "if that is part of a password, percent-encode or quote the password";

#[derive(Default)]
pub(super) struct Conninfo {
    values: HashMap<&'static str, Vec<u8>>,
    /// A bare `@` follows the host, so what reads as the host may be the middle of a password.
    pub is_ambiguous: bool,
}

impl Conninfo {
    pub fn is_one(text: &str) -> bool {
        without_scheme(text.trim()).is_some() || starts_with_parameter(text)
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let mut conninfo = Self::default();
        match without_scheme(text.trim()) {
            Some(url) => conninfo.read_url(url)?,
            None => conninfo.read_pairs(text)?,
        }
        // JDBC's spelling of `sslmode=require`, and libpq's own older one.
        let by_jdbc = conninfo.choice("ssl", &[("true", true)])?.is_some();
        if by_jdbc || conninfo.integer("requiressl")? == Some(1) {
            conninfo.set_default("sslmode", "require");
        }
        for key in
            ["host", "user", "dbname", "application_name", "sslrootcert", "sslcert", "sslkey"]
        {
            if conninfo.get(key).is_some_and(|value| value.to_lowercase().contains("password=")) {
                return Err(format!(
                    "`password=` is inside the value of {key}; in a URL, the parameters start \
                     with ? and have & between them"
                ));
            }
        }
        Ok(conninfo)
    }

    /// An empty value counts as none.
    pub fn bytes(&self, key: &str) -> Option<&[u8]> {
        self.values.get(key).map(Vec::as_slice).filter(|value| !value.is_empty())
    }

    pub fn get(&self, key: &str) -> Option<String> {
        self.bytes(key).map(|value| String::from_utf8_lossy(value).into_owned())
    }

    /// The meaning of a parameter that is one of a few words, in any case.
    pub fn choice<T: Copy>(&self, key: &str, choices: &[(&str, T)]) -> Result<Option<T>, String> {
        let Some(value) = self.get(key) else { return Ok(None) };
        if let Some((_, meaning)) = choices.iter().find(|(it, _)| it.eq_ignore_ascii_case(&value)) {
            return Ok(Some(*meaning));
        }
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        Err(format!("{key} must be one of: {}", words.join(", ")))
    }

    pub fn integer(&self, key: &str) -> Result<Option<i32>, String> {
        let parsed = self.get(key).map(|value| value.trim().parse()).transpose();
        parsed.map_err(|_| format!("{key} must be a whole number"))
    }

    /// For a number where zero or less means the default.
    pub fn positive(&self, key: &str) -> Result<Option<u32>, String> {
        Ok(self.integer(key)?.filter(|number| *number > 0).map(i32::unsigned_abs))
    }

    /// Sets a parameter unless it is set, even to nothing.
    pub fn set_default(&mut self, key: &'static str, value: impl Into<Vec<u8>>) {
        self.values.entry(key).or_insert_with(|| value.into());
    }

    fn read_url(&mut self, url: &str) -> Result<(), String> {
        let (credentials, rest) = split_credentials(url);
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        self.is_ambiguous = credentials.contains(':') && database.contains('@');

        let mut previous = "";
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let Some((key, value)) = pair.split_once('=') else {
                return Err(format!("a parameter has no `=`; {ESCAPE_ADVICE}"));
            };
            let is_secret = previous.ends_with("password") || value.contains('@');
            let key = known_key(&percent_decode_str(key).decode_utf8_lossy(), is_secret)?;
            let mut value = decode(value);
            // SQLAlchemy and the Rust driver write several hosts as `host=a&host=b`.
            if matches!(key, "host" | "hostaddr" | "port")
                && let Some(earlier) = self.values.get(key)
            {
                value = [earlier, &b","[..], &value].concat();
            }
            self.values.insert(key, value);
            previous = key;
        }

        let (hosts, ports) = split_hosts(authority)?;
        for (key, value) in [
            ("user", user),
            ("password", password),
            ("host", &hosts),
            ("port", &ports),
            ("dbname", database),
        ] {
            if !value.is_empty() {
                self.set_default(key, decode(value));
            }
        }
        Ok(())
    }

    fn read_pairs(&mut self, text: &str) -> Result<(), String> {
        let mut rest = text.trim_start();
        let mut previous = "";
        while !rest.is_empty() {
            let Some((key, after)) = rest.split_once('=') else {
                return Err(format!("a parameter has no `=`; {ESCAPE_ADVICE}"));
            };
            let key = known_key(key.trim_end(), previous.ends_with("password"))?;
            let (value, after) = split_value(after.trim_start())?;
            self.values.insert(key, value.into());
            rest = after.trim_start();
            previous = key;
        }
        Ok(())
    }
}

/// The parameter of that name. `keepalives_retries` is the Rust driver's name for one.
pub(super) fn parameter(name: &str) -> Option<&'static str> {
    let name = if name == "keepalives_retries" { "keepalives_count" } else { name };
    PARAMETERS.iter().map(|(key, _)| *key).find(|key| *key == name)
}

fn known_key(name: &str, may_be_secret: bool) -> Result<&'static str, String> {
    if let Some(key) = parameter(name) {
        return Ok(key);
    }
    if may_be_secret || !name.chars().all(|c| c.is_ascii_alphabetic() || c == '_') {
        return Err(format!("one parameter is unknown to libpq; {ESCAPE_ADVICE}"));
    }
    Err(format!("the parameter `{name}` is unknown to libpq"))
}

fn without_scheme(text: &str) -> Option<&str> {
    text.strip_prefix("postgres://").or_else(|| text.strip_prefix("postgresql://"))
}

fn starts_with_parameter(text: &str) -> bool {
    text.split_once('=').is_some_and(|(key, _)| parameter(key.trim()).is_some())
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

/// `USER:PASSWORD`, and what follows its `@`. Generated passwords hold `/`, `?` and `@`, and are
/// pasted in unescaped. libpq would take a part of those for the host, and print it.
fn split_credentials(url: &str) -> (&str, &str) {
    let Some((before, after)) = url.split_once('@') else { return ("", url) };
    let is_in_query = before.split(['?', '&']).skip(1).any(starts_with_parameter);
    let is_in_path = before.split(':').next().is_some_and(|user| user.contains('/'));
    if is_in_query || is_in_path {
        return ("", url);
    }
    let authority = after.split(['/', '?']).next().unwrap_or_default();
    let end = authority.rfind('@').map_or(before.len(), |at| before.len() + 1 + at);
    (&url[..end], &url[end + 1..])
}

/// The hosts and the ports of `a:1,[::1]:2`, each as a list with commas.
fn split_hosts(authority: &str) -> Result<(String, String), String> {
    let mut hosts = Vec::new();
    let mut ports = Vec::new();
    for entry in authority.split(',') {
        let (host, port) = match entry.strip_prefix('[') {
            Some(entry) => {
                let parts = entry.split_once("]:").or_else(|| Some((entry.strip_suffix(']')?, "")));
                parts.ok_or("an IPv6 host is written as [ADDRESS] or [ADDRESS]:PORT")?
            }
            None => entry.split_once(':').unwrap_or((entry, "")),
        };
        hosts.push(host);
        ports.push(port);
    }
    Ok((hosts.join(","), ports.join(",")))
}

/// A value that is in single quotes or ends at a space, and the text after it.
fn split_value(text: &str) -> Result<(String, &str), String> {
    let is_quoted = text.starts_with('\'');
    let mut chars = text.chars();
    if is_quoted {
        chars.next();
    }
    let mut value = String::new();
    while let Some(next) = chars.next() {
        match next {
            '\\' => value.extend(chars.next()),
            '\'' if is_quoted => return Ok((value, chars.as_str())),
            _ if next.is_whitespace() && !is_quoted => break,
            _ => value.push(next),
        }
    }
    if is_quoted { Err("a quote is not closed".into()) } else { Ok((value, chars.as_str())) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_gives_its_parameters() {
        for (text, expected) in [
            ("postgresql://", "||||"),
            ("postgres://u:p%40@a:1,[::1]/d%20b\n", "u|p@|a,::1|1,|d b"),
            ("postgres://h/fl?user=fl@srv&password=x", "fl@srv|x|h||fl"),
            ("postgres://h:1?password=a@b", "|a@b|h|1|"),
            ("postgres://u:a/b?c@h/d", "u|a/b?c|h||d"),
            ("postgres://u@srv:a@b@h/d", "u@srv|a@b|h||d"),
            ("postgres://h/d@x", "||h||d@x"),
            ("postgres://u@h:1/d?host=%2Frun&port=2&dbname=e", "u||/run|2|e"),
            ("postgres:///d?host=a&host=b", "||a,b||d"),
            (r"host = h port=1 password='a \'b' user=u\ v dbname=''", "u v|a 'b|h|1|"),
        ] {
            let conninfo = Conninfo::parse(text).unwrap();
            let keys = ["user", "password", "host", "port", "dbname"];
            let found = keys.map(|key| conninfo.get(key).unwrap_or_default());
            assert_eq!(found.join("|"), expected, "{text}");
        }
    }
}
