//! Hollow's routes for the system that owns the records.

pub(crate) mod payload;

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Body,
    extract::{FromRequestParts, Path, State},
    response::IntoResponse,
    routing::{MethodFilter, MethodRouter, get, on, post},
};
use firstlight_model::{Instance, Kind, Record};
use http::{HeaderMap, Method, StatusCode, Uri, header, request::Parts};
use uuid::Uuid;

use crate::{
    App,
    auth::Access,
    body,
    records::Who,
    reply::{self, Refusal, Reply},
    upstream::Question,
};

/// A request about one document. A bad id is refused only once its caller is known to be allowed.
struct ById {
    app: Arc<App>,
    kind: Kind,
    id: Result<Uuid, Refusal>,
    headers: HeaderMap,
}

impl FromRequestParts<Arc<App>> for ById {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, Refusal> {
        let id = Path::<Uuid>::from_request_parts(parts, app).await;
        Ok(Self {
            app: app.clone(),
            kind: parts.extensions.get().copied().ok_or_else(Refusal::no_route)?,
            id: id.map(|Path(id)| id).map_err(|_| Refusal::not_found()),
            headers: parts.headers.clone(),
        })
    }
}

pub(crate) trait WithRedirect {
    /// Adds a route, and redirects `methods` to it from the same path with a final slash.
    fn with_redirect(
        self,
        path: &str,
        methods: MethodFilter,
        handlers: MethodRouter<Arc<App>>,
    ) -> Self;
}

impl WithRedirect for Router<Arc<App>> {
    fn with_redirect(
        self,
        path: &str,
        methods: MethodFilter,
        handlers: MethodRouter<Arc<App>>,
    ) -> Self {
        let redirect =
            |method: Method, uri: Uri| async move { reply::without_slash(&method, &uri) };
        self.route(path, handlers).route(&format!("{path}/"), on(methods, redirect))
    }
}

pub(crate) fn routes() -> Router<Arc<App>> {
    let by_id = MethodFilter::GET.or(MethodFilter::HEAD).or(MethodFilter::DELETE);
    let mut all = Router::new();
    for (prefix, kind) in
        ["", "/api/v1"].into_iter().flat_map(|prefix| Kind::ALL.map(|kind| (prefix, kind)))
    {
        let base = format!("{prefix}/device-{}", kind.name());
        let routes = Router::new()
            .with_redirect(&base, MethodFilter::POST, post(write))
            .with_redirect(&format!("{base}/{{id}}"), by_id, get(read).head(measure).delete(delete))
            .with_redirect(&format!("{base}/refresh/{{id}}"), MethodFilter::POST, post(refresh));
        all = all.merge(routes.layer(Extension(kind)));
    }
    all
}

async fn write(
    State(app): State<Arc<App>>,
    Extension(kind): Extension<Kind>,
    headers: HeaderMap,
    body: Body,
) -> Reply {
    let by = app.auth.allow(&headers, &[Access::Write], &[kind]).await?;
    let bytes = body::read(body, app.config.http.body_size, "--max-body-size").await?;
    let limits = app.config.limits;
    let push = body::aside(bytes.len(), move || {
        payload::from_client(kind, &bytes, &limits).map_err(|cause| {
            tracing::info!(%cause, "refused a write");
            cause.refusal(kind)
        })
    })
    .await?;
    let Some(store) = &app.records.store else { return Ok(reply::empty()) };
    let (id, document, metrics) = (push.id, kind.name(), app.metrics.of(kind));
    if store.push(push).await.inspect_err(|_| metrics.store_error.inc())? {
        metrics.inserts.inc();
        tracing::info!(by, %id, document, "stored");
    } else {
        tracing::info!(by, %id, document, "dropped a write whose updated_at is older than the stored one");
    }
    Ok(reply::empty())
}

async fn read(ById { app, kind, id, headers }: ById) -> Reply {
    app.auth.allow(&headers, &[Access::Read], &[kind]).await?;
    let record = stored(&app, id?).await?;
    let page = record.and_then(|record| app.document(&record, kind));
    page.map(reply::page).ok_or_else(Refusal::not_found)
}

async fn measure(ById { app, kind, id, headers }: ById) -> Reply {
    app.auth.allow(&headers, &[Access::Read], &[kind]).await?;
    let record = stored(&app, id?).await?;
    let size = record.and_then(|record| Some(record.instance.document(kind)?.len()));
    let size = size.ok_or_else(|| Refusal::bare(StatusCode::NOT_FOUND))?;
    Ok([(header::CONTENT_LENGTH, size)].into_response())
}

async fn delete(ById { app, kind, id, headers }: ById) -> Reply {
    let by = app.auth.allow(&headers, &[Access::Delete], &[kind]).await?;
    let id = id?;
    let Some(store) = &app.records.store else { return Ok(reply::empty()) };
    if !store.delete_document(id, kind).await? {
        return Err(Refusal::not_found());
    }
    app.metrics.deletions.inc();
    tracing::info!(by, %id, document = kind.name(), "deleted");
    Ok(reply::empty())
}

async fn refresh(ById { app, kind, id, headers }: ById) -> Reply {
    let by = app.auth.allow(&headers, &[Access::Write], &[kind]).await?;
    let id = id?;
    let Some(upstream) = &app.records.upstream else {
        tracing::warn!(by, %id, "cannot refresh without an upstream (--lookup-enabled)");
        return Err(Refusal::bare(StatusCode::INTERNAL_SERVER_ERROR));
    };
    let fetched = upstream.ask_afresh(Question { kind, about: Who::Id(id) }).await?;
    let mut instance = Instance::new(id);
    instance.set_document(fetched.ok_or_else(|| Refusal::bare(StatusCode::NOT_FOUND))?.document);
    tracing::info!(by, %id, document = kind.name(), "refreshed");
    // What was fetched, and not what is stored: the caller may have no right to read that.
    let page = app.document(&Record { instance, ..Record::default() }, kind);
    page.map(reply::page).ok_or_else(Refusal::not_found)
}

async fn stored(app: &App, id: Uuid) -> Result<Option<Arc<Record>>, Refusal> {
    let Some(store) = &app.records.store else { return Ok(None) };
    Ok(store.by_key(&firstlight_model::Key::Id(id)).await?)
}
