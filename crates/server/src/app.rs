//! The state that all requests share, and the first fork that each one takes.

use std::{
    borrow::Cow,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use axum::{
    Router,
    body::{Body, HttpBody},
    extract::{MatchedPath, Request},
    middleware::{self, Next},
    response::Response,
};
use firstlight_dialects::{
    Ec2At2009, Route,
    token::{CryptoError, Sealer},
};
use firstlight_store::Store;
use http::{HeaderValue, Method, Uri, header, request::Parts};
use tokio::sync::Semaphore;
use tokio_util::{sync::CancellationToken, task::TaskTracker};
use tower_service::Service;

use crate::{
    Config, Exposure, admin,
    auth::Auth,
    catalog::{self, Images},
    connection::Peer,
    events::Events,
    guest::{self, Views},
    hollow,
    metrics::{Exchange, Metrics},
    netboot::{self, Boots},
    operator,
    records::Records,
    reply::Refusal,
};

pub struct App {
    pub(crate) config: Config,
    pub(crate) records: Records,
    pub(crate) events: Arc<Events>,
    pub(crate) views: Views,
    pub(crate) sealer: Sealer,
    pub(crate) auth: Auth,
    pub(crate) boots: OnceLock<Boots>,
    ec2_2009: OnceLock<Ec2At2009>,
    pub(crate) images: Images,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) watchers: Semaphore,
    pub(crate) stopping: CancellationToken,
    is_stopping: AtomicBool,
    pub(crate) connections: TaskTracker,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    Store(#[from] firstlight_store::Error),
    #[error(transparent)]
    Crypto(#[from] CryptoError),
    #[error(transparent)]
    Metrics(#[from] prometheus::Error),
    #[error(transparent)]
    Client(#[from] reqwest::Error),
    #[error(transparent)]
    FileCache(#[from] firstlight_netboot::CacheError),
}

/// The routes of one listener.
#[derive(Clone)]
pub(crate) struct Site {
    pub app: Arc<App>,
    exposure: Exposure,
    router: Router,
}

impl App {
    /// Without a store, every guest's read goes to the upstream.
    pub async fn new(config: Config, store: Option<Store>) -> Result<Arc<Self>, StartError> {
        let mut key = Sealer::random_key()?.to_vec();
        if let Some(store) = &store {
            key = store.secret("guest-tokens", key).await?;
        }
        let metrics = Arc::new(Metrics::new()?);
        let records = Records::new(store, &config, metrics.clone())?;
        Ok(Arc::new(Self {
            events: Events::start(records.store.clone(), metrics.dropped_events.clone()),
            records,
            views: Views::new(config.guests.view_cache_size, config.guests.settings.clone()),
            sealer: Sealer::new(&key)?,
            auth: Auth::new(&config).await?,
            boots: OnceLock::new(),
            ec2_2009: OnceLock::new(),
            images: Images::new(config.catalog.clone()),
            metrics,
            watchers: Semaphore::new(config.http.watchers.min(Semaphore::MAX_PERMITS)),
            stopping: CancellationToken::new(),
            is_stopping: false.into(),
            connections: TaskTracker::new(),
            config,
        }))
    }

    /// Chooses whose tree is served at `/2009-04-04`. Only the first call counts.
    pub fn set_ec2_2009(&self, shape: Ec2At2009) {
        _ = self.ec2_2009.set(shape);
    }

    pub(crate) fn ec2_2009(&self) -> Ec2At2009 {
        self.ec2_2009.get().copied().unwrap_or_default()
    }

    /// Stops accepting, releases watchers, and waits for the requests in progress.
    pub async fn stop(&self) {
        self.is_stopping.store(true, Ordering::Release);
        self.stopping.cancel();
        self.connections.close();
        self.connections.wait().await;
        self.events.flush().await;
    }

    /// Unlike asking `stopping`, this takes no lock.
    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(Ordering::Acquire)
    }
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

    pub async fn handle<B>(&self, peer: &Peer, request: Request<B>) -> Response
    where
        B: HttpBody<Data = bytes::Bytes, Error: Into<axum::BoxError>> + Send + 'static,
    {
        let started = Instant::now();
        let (parts, body) = request.into_parts();
        let (request_size, has_body) = (body.size_hint().lower(), !body.is_end_stream());
        let (ticket, path) = guest::split_ticket(parts.uri.path());
        let guest_route = self.guest_route(&parts.method, &parts.uri);
        let (mut response, route) = match guest_route {
            Some(route) => {
                let call =
                    guest::Call { app: &self.app, peer, parts: &parts, ticket, route, started };
                (call.answer().await, Cow::Borrowed(route.label()))
            }
            None if self.exposure != Exposure::Admin
                && parts.uri.path().starts_with(firstlight_netboot::ROUTE_PREFIX) =>
            {
                (Box::pin(self.app.netboot_route(&parts, peer)).await, Cow::Borrowed("/_/*"))
            }
            None if parts.uri.path().starts_with(catalog::ROUTE_PREFIX) => {
                let response = Box::pin(self.app.catalog_route(&parts, peer)).await;
                (response, Cow::Borrowed("/catalog/*"))
            }
            None => Box::pin(self.route(parts.clone(), Body::new(body), peer)).await,
        };
        response
            .headers_mut()
            .entry(header::CACHE_CONTROL)
            .or_insert(HeaderValue::from_static("no-store"));
        let (method, status, took) = (&parts.method, response.status(), started.elapsed());
        if has_body && (guest_route.is_some() || !status.is_success()) {
            peer.expect_unread_body();
        }
        if self.app.config.access_log {
            let (status, micros) = (status.as_u16(), took.as_micros() as f64);
            tracing::info!(peer = %peer.address, %method, path, status, micros, "request");
        }
        let body_sizes = [request_size, response.body().size_hint().lower()];
        self.app.metrics.count(Exchange { method, route, status, took, body_sizes });
        response
    }

    async fn route(&self, parts: Parts, body: Body, peer: &Peer) -> (Response, Cow<'static, str>) {
        let mut request = Request::from_parts(parts, body);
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
