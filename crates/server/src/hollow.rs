//! Hollow's routes for the system that owns the records.

use std::sync::Arc;

use axum::{
    Extension, Router,
    body::Body,
    extract::{FromRequestParts, Path, State},
    response::IntoResponse,
    routing::{MethodFilter, get, post},
};
use firstlight_fleet::Code;
use firstlight_model::{Instance, Kind, Record};
use http::{HeaderMap, StatusCode, header, request::Parts};
use uuid::Uuid;

use crate::{
    app::App,
    auth::Access,
    body, hollow_payload,
    reply::{self, HttpError, Reply, WithRedirect},
    writes,
};

/// A request about one document. A bad id is refused only once its caller is known to be allowed.
struct ById {
    app: Arc<App>,
    kind: Kind,
    id: Result<Uuid, HttpError>,
    headers: HeaderMap,
}

impl FromRequestParts<Arc<App>> for ById {
    type Rejection = HttpError;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self, HttpError> {
        let id = Path::<Uuid>::from_request_parts(parts, app).await;
        Ok(Self {
            app: app.clone(),
            kind: parts.extensions.get().copied().ok_or_else(HttpError::no_route)?,
            id: id.map(|Path(id)| id).map_err(|_| HttpError::not_found()),
            headers: parts.headers.clone(),
        })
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
    let push = body::off_worker(bytes.len(), move || {
        hollow_payload::from_client(kind, &bytes, &limits).map_err(|cause| {
            tracing::info!(%cause, "refused a write");
            cause.refusal(kind)
        })
    })
    .await?;
    let warnings = app.fleet.changes.push(writes::request(by, &headers)?, push).await?;
    Ok(writes::with_warnings(reply::empty(), &warnings))
}

async fn read(ById { app, kind, id, headers }: ById) -> Reply {
    app.auth.allow(&headers, &[Access::Read], &[kind]).await?;
    let record = stored(&app, id?).await?;
    let page = record.and_then(|record| app.fleet.views.uncached_document(&record, kind));
    page.map(reply::page).ok_or_else(HttpError::not_found)
}

async fn measure(ById { app, kind, id, headers }: ById) -> Reply {
    app.auth.allow(&headers, &[Access::Read], &[kind]).await?;
    let record = stored(&app, id?).await?;
    let size = record.and_then(|record| Some(record.instance.document(kind)?.len()));
    let size = size.ok_or_else(|| HttpError::bare(StatusCode::NOT_FOUND))?;
    Ok([(header::CONTENT_LENGTH, size)].into_response())
}

async fn delete(ById { app, kind, id, headers }: ById) -> Reply {
    let by = app.auth.allow(&headers, &[Access::Delete], &[kind]).await?;
    match app.fleet.changes.delete_document(writes::request(by, &headers)?, id?, kind).await {
        Ok(warnings) => Ok(writes::with_warnings(reply::empty(), &warnings)),
        Err(error) if error.code() == Code::NotFound => Err(HttpError::not_found()),
        Err(error) => Err(error.into()),
    }
}

async fn refresh(ById { app, kind, id, headers }: ById) -> Reply {
    let by = app.auth.allow(&headers, &[Access::Write], &[kind]).await?;
    let id = id?;
    if !app.fleet.has_upstream() {
        tracing::warn!(by, %id, "cannot refresh without an upstream (--lookup-enabled)");
        return Err(HttpError::bare(StatusCode::INTERNAL_SERVER_ERROR));
    }
    let fetched = app.fleet.changes.refresh(writes::request(by, &headers)?, id, kind).await?;
    let mut instance = Instance::new(id);
    instance.set_document(fetched.ok_or_else(|| HttpError::bare(StatusCode::NOT_FOUND))?.document);
    // What was fetched, and not what is stored: the caller may have no right to read that.
    let page = app.fleet.views.uncached_document(&Record { instance, ..Record::default() }, kind);
    page.map(reply::page).ok_or_else(HttpError::not_found)
}

async fn stored(app: &App, id: Uuid) -> Result<Option<Arc<Record>>, HttpError> {
    let Some(store) = app.store() else { return Ok(None) };
    Ok(store.by_key(&firstlight_model::Key::Id(id)).await?)
}
