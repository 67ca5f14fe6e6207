//! Sends a guest's request to its route.

use axum::response::{IntoResponse, Response};
use firstlight_dialects::{Page, Route};
use firstlight_http::RequestBody;
use http::StatusCode;

use super::{call::Call, gce, route::GuestRoute};
use crate::reply::{self, HttpError, Reply};

impl Call<'_> {
    /// Rarer routes are boxed, since every request pays for the size of this future.
    pub async fn answer(&self, body: RequestBody) -> Response {
        let reply = match self.route {
            GuestRoute::Dialect(route) => self.in_dialect(route, body).await,
            GuestRoute::Report => Box::pin(self.report(body)).await,
            GuestRoute::Log => Box::pin(self.log(body)).await,
            GuestRoute::Plan => Box::pin(self.plan()).await,
            GuestRoute::File(name) => Box::pin(self.profile_file(name)).await,
            GuestRoute::CloudConfig => Box::pin(self.cloud_config()).await,
        };
        let mut response = reply.into_response();
        if !matches!(self.route, GuestRoute::Dialect(_)) {
            response = reply::with_code(response);
        }
        // Google's libraries look for this on any reply, to learn where they run.
        if self.parts.headers.contains_key(gce::FLAVOR) {
            response.headers_mut().insert(gce::FLAVOR, gce::GOOGLE);
        }
        response
    }

    async fn in_dialect(&self, route: Route<'_>, body: RequestBody) -> Reply {
        // Dropped at once if it is not wanted, so that the connection need not keep it.
        let body = (route == Route::PhoneHome).then_some(body);
        let fleet = &self.app.fleet;
        let page = match route {
            Route::Document(kind) => {
                fleet.views.document(self.admit().await?.machine, kind).await?
            }
            Route::Page(dialect, path) => {
                return self.page(self.admit().await?.machine, dialect, path).await;
            }
            Route::Index(versions) => self.admit().await.map(|_| Some(Page::text(versions)))?,
            Route::Gce(path) => return Box::pin(self.gce(path)).await,
            Route::Token { is_dated: false } => return Box::pin(self.issue_token()).await,
            Route::Token { is_dated: true } => {
                let problem = "tokens are at /latest/api/token";
                return Err(HttpError::new(StatusCode::FORBIDDEN, problem));
            }
            Route::PhoneHome => return Box::pin(self.phone_home(body)).await,
            Route::StraySlash => {
                return Ok(reply::without_slash(&self.parts.method, &self.parts.uri));
            }
        };
        page.map(reply::page).ok_or_else(HttpError::not_found)
    }
}
