//! The routes of one listener, and the first fork that each request takes.

use std::{borrow::Cow, sync::Arc, time::Instant};

use axum::{
    Router,
    body::{Body, HttpBody},
    extract::{MatchedPath, Request},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use firstlight_dialects::{Dialect, Route};
use firstlight_http::{Hangup, RequestBody};
use http::{HeaderValue, Method, Uri, header, request::Parts};
use tower_service::Service;

use crate::{
    App, Exposure, admin, catalog, connection::Peer, guest, hollow, metrics::Exchange, netboot,
    operator, reply::Refusal,
};

#[derive(Clone)]
pub(crate) struct Site {
    pub app: Arc<App>,
    exposure: Exposure,
    router: Router,
}

impl Site {
    pub fn new(app: Arc<App>, exposure: Exposure) -> Self {
        let no_route = || async { Refusal::no_route() };
        let mut router = operator::health_routes();
        if exposure != Exposure::Guests {
            router = router.merge(operator::routes()).merge(hollow::routes());
        }
        // Hollow answers an unknown method as it does an unknown path.
        router = router.method_not_allowed_fallback(no_route);
        if exposure != Exposure::Guests {
            router = router.merge(admin::routes()).merge(crate::console::routes());
            router = router.merge(netboot::routes());
        }
        let router = router.route_layer(middleware::from_fn(note_route)).fallback(no_route);
        Self { router: router.with_state(app.clone()), app, exposure }
    }

    /// Only the guest routes. Others go by the caller's address, which on a tap is a mere claim.
    pub fn without_router(app: Arc<App>) -> Self {
        let router = Router::new().fallback(|| async { Refusal::no_route() });
        Self { router, app, exposure: Exposure::Guests }
    }

    pub fn guest_route<'a>(&self, method: &Method, uri: &'a Uri) -> Option<Route<'a>> {
        let (_, path) = guest::split_ticket(uri.path());
        self.app.ec2_2009().route(method, path).filter(|_| self.exposure != Exposure::Admin)
    }

    /// The methods that this path takes, if it is a guest route or the catalog's. Hollow answers a
    /// wrong method as it does an unknown path, so its own routes are left out.
    fn allowed_methods(&self, uri: &Uri) -> Option<&'static str> {
        if uri.path().starts_with(catalog::ROUTE_PREFIX) {
            return Some("GET, HEAD");
        }
        if self.guest_route(&Method::POST, uri) == Some(Route::PhoneHome) {
            return Some("POST");
        }
        if self.guest_route(&Method::PUT, uri).is_some() {
            return Some("PUT");
        }
        match self.guest_route(&Method::GET, uri)? {
            Route::Document(_) | Route::StraySlash | Route::Page(Dialect::Hollow, _) => None,
            Route::Index(_) if uri.path() == "/" => None,
            _ => Some("GET, HEAD"),
        }
    }

    pub async fn handle(
        &self,
        peer: &Peer,
        request: Request<RequestBody>,
        hangup: &dyn Hangup,
    ) -> Response {
        let started = Instant::now();
        let (parts, body) = request.into_parts();
        let request_size = body.size_hint().lower();
        let (ticket, path) = guest::split_ticket(parts.uri.path());
        let (mut response, route) = match self.guest_route(&parts.method, &parts.uri) {
            Some(route) => {
                drop(body);
                let (app, parts) = (&*self.app, &parts);
                let call = guest::Call { app, peer, parts, hangup, ticket, route, started };
                (call.answer().await, Cow::Borrowed(route.label()))
            }
            // Boxed, since every request pays for the size of this future.
            None => Box::pin(self.other_route(&parts, body, peer)).await,
        };
        response
            .headers_mut()
            .entry(header::CACHE_CONTROL)
            .or_insert(HeaderValue::from_static("no-store"));
        let (method, status, took) = (&parts.method, response.status(), started.elapsed());
        if self.app.config.access_log {
            let (status, micros) = (status.as_u16(), took.as_micros() as f64);
            tracing::info!(peer = %peer.address, %method, path, status, micros, "request");
        }
        let body_sizes = [request_size, response.body().size_hint().lower()];
        self.app.metrics.count(Exchange { method, route, status, took, body_sizes });
        response
    }

    /// Also gives the route's name, for metrics.
    async fn other_route(
        &self,
        parts: &Parts,
        body: RequestBody,
        peer: &Peer,
    ) -> (Response, Cow<'static, str>) {
        let path = parts.uri.path();
        if self.exposure != Exposure::Admin && path.starts_with(firstlight_netboot::ROUTE_PREFIX) {
            return (self.app.netboot_route(parts, peer).await, "/_/*".into());
        }
        let is_read = parts.method == Method::GET || parts.method == Method::HEAD;
        if is_read && path.starts_with(catalog::ROUTE_PREFIX) {
            return (self.app.catalog_route(parts, peer).await, "/catalog/*".into());
        }
        if let Some(allowed) = self.allowed_methods(&parts.uri) {
            return (Refusal::wrong_method(allowed).into_response(), "unknown".into());
        }
        let mut request = Request::from_parts(parts.clone(), Body::new(body));
        request.extensions_mut().insert(peer.address);
        let Ok(response) = self.router.clone().call(request).await;
        let pattern =
            response.extensions().get::<MatchedPath>().map(|path| path.as_str().to_owned());
        (response, pattern.map_or("unknown".into(), Cow::Owned))
    }
}

async fn note_route(pattern: MatchedPath, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    response.extensions_mut().insert(pattern);
    response
}
