//! What an installer calls, and the system that it has installed.

use std::time::Duration;

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use firstlight_dialects::Page;
use firstlight_fleet::{
    Code, Guest, HostKeys, Origin, Urls, Who,
    boot::{ServedFile, profile_file},
};
use firstlight_http::RequestBody;
use firstlight_model::{ByteSize, install::MAX_LOG_SIZE};
use http::{StatusCode, header};
use tokio::time::timeout;

use super::{
    call::Call,
    report_body::{host_key_lines, parse_report},
};
use crate::{
    body,
    reply::{self, HttpError, Reply},
};

const MAX_REPORT_SIZE: ByteSize = ByteSize(64 << 10);
const HOST_KEYS_TIMEOUT: Duration = Duration::from_secs(3);

impl Call<'_> {
    /// Any body is taken. One that cannot be read has no host keys, and the guest is up all the same.
    pub(super) async fn phone_home(&self, body: Option<RequestBody>) -> Reply {
        let guest = self.admit().await?;
        let read = body::read(body.map(Body::new).unwrap_or_default(), MAX_REPORT_SIZE, "for keys");
        let bytes = timeout(HOST_KEYS_TIMEOUT, read).await.ok().and_then(Result::ok);
        let address = self.address().filter(|_| self.client.tap_owner.is_none());
        let keys = HostKeys::read(&host_key_lines(&bytes.unwrap_or_default()), address);
        match self.app.fleet.progress.phone_home(&guest, keys).await {
            Ok(()) => Ok(reply::empty()),
            Err(error) if error.code() == Code::NotFound => Err(HttpError::not_found()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) async fn report(&self, body: RequestBody) -> Reply {
        let guest = self.identify().await?;
        let reported = async {
            let bytes = body::read(Body::new(body), MAX_REPORT_SIZE, "for a report").await?;
            let (state, message, details) = parse_report(&bytes)?;
            Ok(self.app.fleet.progress.report(&guest, state, &message, details).await?)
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

    pub(super) async fn log(&self, body: RequestBody) -> Reply {
        let guest = self.identify().await?;
        let bytes = body::read(Body::new(body), ByteSize(MAX_LOG_SIZE), "for a log").await?;
        self.app.fleet.installer_logs.append(&guest, &String::from_utf8_lossy(&bytes)).await?;
        Ok(reply::empty())
    }

    pub(super) async fn plan(&self) -> Reply {
        let guest = self.identify().await?;
        let service = self.app.boot_service.get().ok_or_else(HttpError::not_found)?;
        let guests = &self.app.config.guests;
        let direct_url = guests.direct_url_for_guest(&self.parts.headers, self.client.peer.is_tls);
        let plan = service.boots.plan(&guest, &direct_url, self.server_url()).await?;
        self.note(Who::Id(guest.machine.instance().id), None);
        reply::json(&plan.map_err(|activity| HttpError::busy(activity.message))?)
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
