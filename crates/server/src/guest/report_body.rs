//! Reads the bodies of reports and phone-homes.

use firstlight_fleet::{ReportDetails, Reported};
use firstlight_model::install::DiskIdentity;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::reply::HttpError;

/// The lines that may be SSH host keys: the values of cloud-init's form, or else the body itself.
pub(super) fn host_key_lines(bytes: &[u8]) -> String {
    let pairs = url::form_urlencoded::parse(bytes).filter(|(name, _)| name.starts_with("pub_key_"));
    let values: Vec<_> = pairs.map(|(_, value)| value).collect();
    if values.is_empty() { String::from_utf8_lossy(bytes).into_owned() } else { values.join("\n") }
}

/// The body says which it is, since `curl -d` and `wget --post-data` call JSON a form too.
pub(super) fn parse_report(bytes: &[u8]) -> Result<(Reported, String, ReportDetails), HttpError> {
    let text = String::from_utf8_lossy(bytes);
    let text = text.trim_start_matches('\u{feff}').trim();
    let fields: Map<String, Value> = if text.starts_with('{') {
        serde_json::from_str(text)
            .map_err(|error| HttpError::bad_request(format!("bad JSON: {error}")))?
    } else {
        // The first of each counts: a message that is not encoded may hold `&state=`.
        let pairs: Vec<_> = url::form_urlencoded::parse(text.as_bytes()).collect();
        pairs.into_iter().rev().map(|(key, value)| (key.into(), value.into())).collect()
    };
    let state = fields.get("state").and_then(Value::as_str).unwrap_or_default();
    let state = Reported::deserialize(Value::from(state.trim().to_ascii_lowercase()));
    let state = state
        .map_err(|_| HttpError::bad_request("`state` must be progress, installed or failed"))?;
    let message = match fields.get("message") {
        None | Some(Value::Null) => String::new(),
        Some(Value::String(text)) => text.clone(),
        Some(other) => other.to_string(),
    };
    let count = |key| {
        let value = fields.get(key)?;
        value.as_u64().or_else(|| value.as_str()?.trim().parse().ok())
    };
    // A form's `disk` is only text, and claims nothing.
    let disk = fields.get("disk").filter(|disk| disk.is_object()).map(DiskIdentity::deserialize);
    let disk =
        disk.transpose().map_err(|error| HttpError::bad_request(format!("`disk`: {error}")))?;
    let details = ReportDetails {
        bytes_done: count("bytes_done"),
        bytes_total: count("bytes_total"),
        disk,
        target: fields.get("target").and_then(Value::as_str).map(str::to_owned),
        erases: fields.get("erases") == Some(&Value::Bool(true)),
    };
    Ok((state, message, details))
}

#[cfg(test)]
mod tests {
    use http::StatusCode;

    use super::*;

    #[test]
    fn host_keys_come_in_a_form_or_as_lines() {
        let form = b"instance_id=a&pub_key_rsa=ssh-rsa+A%2BB&pub_key_ecdsa=N%2FA";
        assert_eq!(host_key_lines(form), "ssh-rsa A+B\nN/A");
        assert_eq!(host_key_lines(b"ssh-rsa A+B= root\n"), "ssh-rsa A+B= root\n");
    }

    #[test]
    fn a_report_is_a_form_or_json() {
        for (body, state, message) in [
            (&b"state=installed"[..], Reported::Installed, ""),
            (b"message=no+disk%21&state=failed\n", Reported::Failed, "no disk!"),
            (b"state=Failed&message=a b&state=installed", Reported::Failed, "a b"),
            (b"state=progress&message=\xff", Reported::Progress, "\u{fffd}"),
            (br#" {"state": "progress", "message": 50, "later": 1}"#, Reported::Progress, "50"),
        ] {
            assert_eq!(
                parse_report(body).unwrap(),
                (state, message.to_owned(), ReportDetails::default())
            );
        }
        for body in ["", "state=up", "{", r#"{"state": 1}"#] {
            assert_eq!(parse_report(body.as_bytes()).unwrap_err().status, StatusCode::BAD_REQUEST);
        }
    }
}
