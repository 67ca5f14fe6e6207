//! The routes that guests call.

mod gce;
mod identity;
mod phone_home;
mod session;
mod timeline;
mod view_cache;
mod views;

use std::{sync::Arc, time::Instant};

use axum::response::{IntoResponse, Response};
use firstlight_dialects::{Page, Route};
use firstlight_http::Hangup;
use firstlight_model::Record;
use http::{StatusCode, request::Parts};
pub(crate) use identity::{RELAY_HEADERS, is_relayed, split_ticket};
pub(crate) use phone_home::PhoneHomes;
pub(crate) use timeline::LastNoted;
pub(crate) use views::Views;

use crate::{
    App,
    connection::Peer,
    records::Who,
    reply::{self, Refusal, Reply},
};

/// One request from a guest. No guest route reads a body.
pub(crate) struct Call<'a> {
    pub app: &'a App,
    pub peer: &'a Peer,
    pub parts: &'a Parts,
    pub hangup: &'a dyn Hangup,
    pub ticket: Option<&'a str>,
    pub route: Route<'a>,
    pub started: Instant,
}

impl Call<'_> {
    pub async fn answer(&self) -> Response {
        let mut response = self.dispatch().await.into_response();
        // Google's libraries look for this on any reply, to learn where they run.
        if self.parts.headers.contains_key(gce::FLAVOR) {
            response.headers_mut().insert(gce::FLAVOR, gce::GOOGLE);
        }
        response
    }

    /// Rarer routes are boxed, since every request pays for the size of this future.
    async fn dispatch(&self) -> Reply {
        let page = match self.route {
            Route::Document(kind) => self.app.views.document(self.admit().await?, kind).await?,
            Route::Page(dialect, path) => {
                return self.page(self.admit().await?, dialect, path).await;
            }
            Route::Index(versions) => self.admit().await.map(|_| Some(Page::text(versions)))?,
            Route::Gce(path) => return Box::pin(self.gce(path)).await,
            Route::Token { is_dated: false } => return Box::pin(self.issue_token()).await,
            Route::Token { is_dated: true } => {
                return Err(Refusal::new(StatusCode::FORBIDDEN, "tokens are at /latest/api/token"));
            }
            Route::PhoneHome => return Box::pin(self.phone_home()).await,
            Route::StraySlash => {
                return Ok(reply::without_slash(&self.parts.method, &self.parts.uri));
            }
        };
        page.map(reply::page).ok_or_else(Refusal::not_found)
    }

    /// The caller's record, if the caller may read it.
    async fn admit(&self) -> Result<Arc<Record>, Refusal> {
        let record = self.identify().await?;
        let checked = self.check_token(&record);
        self.note(
            Who::Id(record.instance.id),
            checked.as_ref().err().map(Refusal::message).as_deref(),
        );
        checked.map(|()| record)
    }
}
