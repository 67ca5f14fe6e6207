//! Where libpq finds what a connection string leaves out: the service file, `PG*` variables and
//! the password file.
//!
//! <https://www.postgresql.org/docs/current/libpq-envars.html>

use std::{
    env, fs,
    io::ErrorKind,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use firstlight_model::text;

use super::conninfo::{Conninfo, PARAMETERS, parameter};

/// Debian's. `PGSYSCONFDIR` names another.
const SYSTEM_CONFIG_DIRECTORY: &str = "/etc/postgresql-common";

/// A file in the user's home directory.
pub(super) fn in_home(name: &str) -> Option<PathBuf> {
    Some(env::home_dir()?.join(name))
}

pub(super) fn fill_in(conninfo: &mut Conninfo) -> Result<(), String> {
    let service = conninfo.get("service").or_else(|| env::var("PGSERVICE").ok());
    if let Some(service) = service.filter(|service| !service.is_empty()) {
        for (key, value) in find_service(&service)? {
            conninfo.set_default(key, value);
        }
    }
    for (key, variable) in PARAMETERS {
        if let Some(value) = variable.and_then(env::var_os) {
            conninfo.set_default(key, value.into_encoded_bytes());
        }
    }
    Ok(())
}

fn find_service(name: &str) -> Result<Vec<(&'static str, String)>, String> {
    let users = env::var_os("PGSERVICEFILE").map(PathBuf::from);
    let users = users.or_else(|| in_home(".pg_service.conf"));
    let system = env::var_os("PGSYSCONFDIR").unwrap_or(SYSTEM_CONFIG_DIRECTORY.into());
    for path in users.into_iter().chain([Path::new(&system).join("pg_service.conf")]) {
        let in_file = |problem| format!("{}: {problem}", path.display());
        let Some(text) = read_text(&path).map_err(in_file)? else { continue };
        if let Some(parameters) = service_in(&text, name).map_err(in_file)? {
            return Ok(parameters);
        }
    }
    Err("the service is in neither ~/.pg_service.conf nor PGSERVICEFILE".into())
}

/// <https://www.postgresql.org/docs/current/libpq-pgservice.html>
fn service_in(text: &str, name: &str) -> Result<Option<Vec<(&'static str, String)>>, String> {
    let heading = format!("[{name}]");
    let mut lines = text.lines().map(str::trim).zip(1..);
    if !lines.any(|(line, _)| line.starts_with(&heading)) {
        return Ok(None);
    }
    let mut parameters = Vec::new();
    for (line, number) in lines.take_while(|(line, _)| !line.starts_with('[')) {
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        let pair = line.split_once('=');
        let pair = pair.and_then(|(key, value)| Some((parameter(key)?, value.to_owned())));
        parameters.push(pair.ok_or_else(|| format!("line {number} is no PARAMETER=VALUE"))?);
    }
    Ok(Some(parameters))
}

/// The password for a host, port, database and user. An error says why the file was not read.
///
/// <https://www.postgresql.org/docs/current/libpq-pgpass.html>
pub(super) fn find_password(path: &Path, wanted: [&str; 4]) -> Result<Option<String>, String> {
    let ignored = |cause| format!("the password file {} is ignored: {cause}", path.display());
    if path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o077 != 0) {
        return Err(ignored("others have access to it; give it mode 0600".to_owned()));
    }
    Ok(read_text(path).map_err(ignored)?.and_then(|text| password_in(&text, wanted)))
}

fn password_in(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|line| {
        let fields = split_fields(line);
        let matches = wanted.iter().zip(&fields).all(|(it, field)| field == "*" || field == it);
        fields.into_iter().nth(wanted.len()).filter(|_| matches)
    })
}

fn split_fields(line: &str) -> Vec<String> {
    let mut fields = Vec::new();
    let mut field = String::new();
    let mut chars = line.chars();
    while let Some(next) = chars.next() {
        match next {
            '\\' => field.push(chars.next().unwrap_or('\\')),
            ':' => fields.push(std::mem::take(&mut field)),
            _ => field.push(next),
        }
    }
    fields.push(field);
    fields
}

/// `None` if there is no such file.
fn read_text(path: &Path) -> Result<Option<String>, String> {
    match fs::read(path) {
        Ok(bytes) => Ok(Some(text::decode(&bytes).map_err(|error| error.to_string())?.into())),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        // As a service finds it whose home directory is hidden from it.
        Err(_) if !path.exists() => Ok(None),
        Err(error) => Err(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_gives_the_password() {
        let file = "#h:1:d:u:no\nh:1:d:u\nh:2:*:*:two\r\n\\:\\:1:*:*:u:a\\:b\\\\:c\n*:*:*:u:any\n";
        for (wanted, password) in [
            (["h", "2", "d", "u"], Some("two")),
            (["::1", "1", "d", "u"], Some("a:b\\")),
            (["h", "1", "d", "u"], Some("any")),
            (["h", "1", "d", "v"], None),
        ] {
            assert_eq!(password_in(file, wanted).as_deref(), password);
        }
    }

    #[test]
    fn a_service_ends_at_the_next_heading() {
        let file = "[a]\n# note\nhost=h\n\npassword=x=y\n[ab]\nhunter2\n";
        let parameters = vec![("host", "h".to_owned()), ("password", "x=y".to_owned())];
        assert_eq!(service_in(file, "a"), Ok(Some(parameters)));
        assert_eq!(service_in(file, "b"), Ok(None));
        assert_eq!(service_in(file, "ab"), Err("line 7 is no PARAMETER=VALUE".into()));
    }
}
