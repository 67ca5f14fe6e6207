//! What an installer calls, and the system that it has installed.

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use firstlight_dialects::Page;
use firstlight_fleet::{
    Code, Guest, Origin, Reported, Urls, Who,
    boot::{ServedFile, profile_file},
};
use firstlight_http::RequestBody;
use firstlight_model::ByteSize;
use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Map, Value};

use super::call::Call;
use crate::{
    body,
    reply::{self, HttpError, Reply},
};

const MAX_REPORT_SIZE: ByteSize = ByteSize(64 << 10);

impl Call<'_> {
    pub(super) async fn phone_home(&self) -> Reply {
        match self.app.fleet.progress.phone_home(&self.admit().await?).await {
            Ok(()) => Ok(reply::empty()),
            Err(error) if error.code() == Code::NotFound => Err(HttpError::not_found()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn report(&self, body: RequestBody) -> Reply {
        let guest = self.identify().await?;
        let reported = async {
            let bytes = body::read(Body::new(body), MAX_REPORT_SIZE, "for a report").await?;
            let (state, message) = parse_report(&bytes)?;
            Ok(self.app.fleet.progress.report(&guest, state, &message).await?)
        };
        let reported: Result<(), HttpError> = reported.await;
        // What comes after the end is late, and is not why a boot has stopped.
        if let Err(error) = &reported
            && error.code != Some(Code::AttemptEnded.name())
        {
            self.note_refusal(&guest, &format!("/report: {}", error.message()));
        }
        reported.map(|()| reply::empty())
    }

    /// An answer file may hold passwords, so an address is not enough.
    pub(super) async fn profile_file(&self, name: &str) -> Reply {
        let guest = self.identify().await?;
        let Some(ticket) = self.ticket else {
            let problem = "a profile's files need a ticket; use {{ files.NAME }} in its cmdline";
            self.note_refusal(&guest, problem);
            return Err(HttpError::new(StatusCode::UNAUTHORIZED, problem));
        };
        let service = self.app.boot_service.get().ok_or_else(HttpError::not_found)?;
        let urls = Urls::with_ticket(self.server_url(), ticket);
        match profile_file(&service.boots, guest.machine.clone(), name, urls).await {
            Ok(file) => {
                self.note(Who::Id(guest.machine.instance().id), None);
                Ok(file_response(file))
            }
            Err(error) if error.code() == Code::NotFound => {
                self.note_refusal(&guest, &format!("wrong path: {error}"));
                Err(error.into())
            }
            Err(error) => {
                self.note_refusal(&guest, &error.to_string());
                let problem = "this file cannot be made for this machine; `explain` says why";
                Err(HttpError::failed(problem).code(error.code().name()))
            }
        }
    }

    pub(super) async fn cloud_config(&self) -> Reply {
        let guest = self.admit().await?;
        let drop_in = self.app.fleet.cloud_init_drop_in(&guest, self.server_url()).await?;
        Ok(reply::page(Page::text(drop_in)))
    }

    fn note_refusal(&self, guest: &Guest, reason: &str) {
        self.note(Who::Id(guest.machine.instance().id), Some(reason));
    }
}

fn file_response(file: ServedFile) -> Response {
    match file {
        ServedFile::Rendered(text) => reply::page(Page::text(text)),
        ServedFile::Elsewhere(url) => {
            (StatusCode::FOUND, [(header::LOCATION, url)]).into_response()
        }
    }
}

/// The body says which it is, since `curl -d` and `wget --post-data` call JSON a form too.
fn parse_report(bytes: &[u8]) -> Result<(Reported, String), HttpError> {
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
    Ok((state, message))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_a_form_or_json() {
        for (body, state, message) in [
            (&b"state=installed"[..], Reported::Installed, ""),
            (b"message=no+disk%21&state=failed\n", Reported::Failed, "no disk!"),
            (b"state=Failed&message=a b&state=installed", Reported::Failed, "a b"),
            (b"state=progress&message=\xff", Reported::Progress, "\u{fffd}"),
            (br#" {"state": "progress", "message": 50, "later": 1}"#, Reported::Progress, "50"),
        ] {
            assert_eq!(parse_report(body).unwrap(), (state, message.to_owned()));
        }
        for body in ["", "state=up", "{", r#"{"state": 1}"#] {
            assert_eq!(parse_report(body.as_bytes()).unwrap_err().status, StatusCode::BAD_REQUEST);
        }
    }
}
