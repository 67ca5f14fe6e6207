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
use firstlight_fleet::TapOwner;
use firstlight_http::{Handler, Hangup, RequestBody};
use http::{HeaderValue, Method, Uri, header, request::Parts};
use tower_service::Service as _;

use crate::{
    admin,
    app::App,
    catalog_files, console,
    guest::{self, Call, Client, GuestRoute},
    hollow,
    metrics::Exchange,
    operator, pixiecore,
    reply::{self, HttpError},
    transport::{Listener, ListenerOptions, Peer, Service},
};

/// Which routes a listener offers. Health is on all of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Exposure {
    Everything,
    Guests,
    Admin,
}

pub(crate) struct Site {
    pub app: Arc<App>,
    exposure: Exposure,
    router: Router,
}

/// A site, as one connection sees it.
pub(crate) struct SiteHandler<'a> {
    site: &'a Site,
    client: Client<'a>,
}

impl Listener {
    /// Serves in the background, until [`App::stop`].
    pub fn serve(self, app: &Arc<App>, exposure: Exposure) {
        let options = ListenerOptions {
            max_connections: app.config.http.connections,
            max_connections_per_address: app.config.http.connections_per_address,
            proxies: app.config.guests.trusted_proxies.clone(),
            header_timeout: app.config.http.header_timeout,
            open_connections: app.metrics.connections.clone(),
            refused_connections: app.metrics.refused_connections.clone(),
        };
        self.start(Site::new(app.clone(), exposure), options, &app.tasks);
    }
}

impl Service for Site {
    fn handler<'a>(&'a self, peer: &'a Peer) -> impl Handler<Body = Body> + Send + 'a {
        SiteHandler { site: self, client: Client::new(peer, None) }
    }
}

impl Handler for SiteHandler<'_> {
    type Body = Body;

    fn handle(
        &self,
        request: Request<RequestBody>,
        hangup: &dyn Hangup,
    ) -> impl Future<Output = Response> + Send {
        self.site.handle(&self.client, request, hangup)
    }

    fn replies_from_memory(&self, method: &Method, uri: &Uri) -> bool {
        matches!(self.site.guest_route(method, uri), Some(GuestRoute::Dialect(_)))
    }
}

impl Site {
    fn new(app: Arc<App>, exposure: Exposure) -> Self {
        let no_route = || async { HttpError::no_route() };
        let mut router = operator::health_routes();
        if exposure != Exposure::Guests {
            router = router.merge(operator::routes()).merge(hollow::routes());
        }
        // Hollow answers an unknown method as it does an unknown path.
        router = router.method_not_allowed_fallback(no_route);
        if exposure != Exposure::Guests {
            router = router.merge(admin::routes()).merge(console::routes());
            router = router.merge(pixiecore::routes());
        }
        let router = router.route_layer(middleware::from_fn(note_route)).fallback(no_route);
        Self { router: router.with_state(app.clone()), app, exposure }
    }

    /// Only the guest routes. Others go by the caller's address, which on a tap is a mere claim.
    pub fn without_router(app: Arc<App>) -> Self {
        let router = Router::new().fallback(|| async { HttpError::no_route() });
        Self { router, app, exposure: Exposure::Guests }
    }

    pub fn tap_handler<'a>(&'a self, peer: &'a Peer, owner: &'a TapOwner) -> SiteHandler<'a> {
        SiteHandler { site: self, client: Client::new(peer, Some(owner)) }
    }

    fn guest_route<'a>(&self, method: &Method, uri: &'a Uri) -> Option<GuestRoute<'a>> {
        if self.exposure == Exposure::Admin {
            return None;
        }
        GuestRoute::of(self.app.ec2_2009(), method, guest::split_ticket(uri.path()).1)
    }

    /// The methods that this path takes, if it is a guest route or the catalog's. Hollow answers a
    /// wrong method as it does an unknown path, so its own routes are left out.
    fn allowed_methods(&self, uri: &Uri) -> Option<&'static str> {
        if uri.path().starts_with(catalog_files::ROUTE_PREFIX) {
            return Some("GET, HEAD");
        }
        if self.guest_route(&Method::POST, uri).is_some() {
            return Some("POST");
        }
        if self.guest_route(&Method::PUT, uri).is_some() {
            return Some("PUT");
        }
        let GuestRoute::Dialect(route) = self.guest_route(&Method::GET, uri)? else {
            return Some("GET, HEAD");
        };
        match route {
            Route::Document(_) | Route::StraySlash | Route::Page(Dialect::Hollow, _) => None,
            Route::Index(_) if uri.path() == "/" => None,
            _ => Some("GET, HEAD"),
        }
    }

    async fn handle(
        &self,
        client: &Client<'_>,
        request: Request<RequestBody>,
        hangup: &dyn Hangup,
    ) -> Response {
        let started = Instant::now();
        let (parts, body) = request.into_parts();
        let request_size = body.size_hint().lower();
        let (ticket, path) = guest::split_ticket(parts.uri.path());
        let (mut response, route) = match self.guest_route(&parts.method, &parts.uri) {
            Some(route) => {
                let call =
                    Call { app: &self.app, client, parts: &parts, hangup, ticket, route, started };
                (call.answer(body).await, Cow::Borrowed(route.label()))
            }
            // Boxed, since every request pays for the size of this future.
            None => Box::pin(self.other_route(&parts, body, client)).await,
        };
        response
            .headers_mut()
            .entry(header::CACHE_CONTROL)
            .or_insert(HeaderValue::from_static("no-store"));
        let (method, status, took) = (&parts.method, response.status(), started.elapsed());
        if self.app.config.access_log {
            let (status, micros) = (status.as_u16(), took.as_micros() as f64);
            tracing::info!(peer = %client.peer.address, %method, path, status, micros, "request");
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
        client: &Client<'_>,
    ) -> (Response, Cow<'static, str>) {
        let path = parts.uri.path();
        let not_found = || HttpError::not_found().into_response();
        // On a tap the address is the guest's own claim, which must not get it another's ticket.
        let is_on_tap = client.tap_owner.is_some();
        if self.exposure != Exposure::Admin && path.starts_with(firstlight_netboot::ROUTE_PREFIX) {
            let response = match self.app.boot_service.get() {
                Some(service) if !is_on_tap => service.respond(parts, client.peer).await,
                _ => not_found(),
            };
            return (response, "/_/*".into());
        }
        let is_read = parts.method == Method::GET || parts.method == Method::HEAD;
        if is_read && path.starts_with(catalog_files::ROUTE_PREFIX) {
            if is_on_tap {
                return (not_found(), "/catalog/*".into());
            }
            let response = catalog_files::respond(&self.app, parts, client.peer).await;
            return (response, "/catalog/*".into());
        }
        let mut response = match self.allowed_methods(&parts.uri) {
            Some(allowed) => HttpError::wrong_method(allowed).into_response(),
            None => {
                let mut request = Request::from_parts(parts.clone(), Body::new(body));
                request.extensions_mut().insert(client.peer.address);
                let Ok(response) = self.router.clone().call(request).await;
                response
            }
        };
        let pattern = response.extensions_mut().remove::<MatchedPath>();
        if path.starts_with(admin::ROUTE_PREFIX) {
            response = reply::with_code(response);
        } else if pattern.is_none() && self.exposure != Exposure::Admin {
            guest::note_wrong_path(&self.app, client, parts).await;
        }
        (response, pattern.map_or("unknown".into(), |pattern| pattern.as_str().to_owned().into()))
    }
}

async fn note_route(pattern: MatchedPath, request: Request, next: Next) -> Response {
    let mut response = next.run(request).await;
    response.extensions_mut().insert(pattern);
    response
}
