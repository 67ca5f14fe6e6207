//! The routes that every kind of resource has, such as profiles and groups.

use std::sync::Arc;

use axum::{Router, body::Body, response::IntoResponse, routing::get};
use firstlight_fleet::{
    Error,
    changes::{Outcome, Subject},
};
use firstlight_model::{DeclaredObject, FieldError, KINDS, ResourceKind, STATUS_KEY, StoredObject};
use http::{StatusCode, header};
use serde::Deserialize;
use serde_json::{Value, json};

use super::request::Admin;
use crate::{
    app::App,
    auth::Access,
    body,
    reply::{self, HttpError, Reply},
    writes,
};

/// Other parameters are passed over, as the command has always sent those of instances here too.
#[derive(Deserialize)]
struct Query {
    #[serde(default)]
    status: bool,
}

pub(super) fn routes() -> Router<Arc<App>> {
    KINDS.iter().fold(Router::new(), |router, kind| {
        let one = get(move |admin| read(admin, kind))
            .put(move |admin, body| put(admin, kind, body))
            .delete(move |admin| delete(admin, kind));
        router
            .route(&format!("/admin/v1/{}", kind.plural), get(move |admin| list(admin, kind)))
            .route(&format!("/admin/v1/{}/{{name}}", kind.plural), one)
    })
}

async fn list(admin: Admin, kind: &'static ResourceKind) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let Query { status } = admin.query()?;
    admin.store()?.catch_up().await?;
    let objects = admin.store()?.objects();
    let forms: Vec<_> = objects.of_kind(kind.singular).map(|it| form(&admin, it, status)).collect();
    reply::json(&json!({kind.plural: forms}))
}

async fn read(mut admin: Admin, kind: &'static ResourceKind) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let Query { status } = admin.query()?;
    let name = admin.name().await?;
    admin.store()?.catch_up().await?;
    let objects = admin.store()?.objects();
    let stored = objects.find(kind.singular, &name);
    with_etag(&admin, stored.ok_or_else(|| Error::not_found(kind.singular, &name))?, status)
}

async fn put(mut admin: Admin, kind: &'static ResourceKind, body: Body) -> Reply {
    let request = admin.write(&[Access::Write]).await?;
    let name = admin.name().await?;
    let mut value = admin.json_body(body).await?;
    if let Some(fields) = value.as_object_mut() {
        fields.entry("name").or_insert_with(|| name.as_str().into());
    }
    let limits = admin.app.config.limits;
    // Its templates are compiled and tried, however short it is.
    let read = move || Ok(DeclaredObject::from_json(kind, &value, &limits)?);
    let declared = body::off_worker(usize::MAX, read).await?;
    if declared.object.name() != name {
        return Err(FieldError::new("name", format!("the path says {name}")).into());
    }
    let receipt = admin.app.fleet.changes.put_object(request, declared).await?;
    let change = receipt.changes.first().map(|change| (change.outcome, &change.subject));
    let Some((outcome, Subject::Object(stored))) = change else {
        return Err(HttpError::internal("a write gave no result"));
    };
    let status = if outcome == Outcome::Created { StatusCode::CREATED } else { StatusCode::OK };
    let response = (status, with_etag(&admin, stored, false)?).into_response();
    Ok(writes::with_warnings(response, &receipt.warnings))
}

async fn delete(mut admin: Admin, kind: &'static ResourceKind) -> Reply {
    let request = admin.write(&[Access::Delete]).await?;
    let name = admin.name().await?;
    let receipt = admin.app.fleet.changes.delete_object(request, kind, name).await?;
    Ok(writes::with_warnings(StatusCode::NO_CONTENT.into_response(), &receipt.warnings))
}

fn form(admin: &Admin, stored: &StoredObject, with_status: bool) -> Value {
    let mut form = stored.object.body().clone();
    if with_status {
        form[STATUS_KEY] = admin.app.fleet.changes.status_of(stored);
    }
    form
}

fn with_etag(admin: &Admin, stored: &StoredObject, with_status: bool) -> Reply {
    let etag = [(header::ETAG, format!("\"{}\"", stored.revision))];
    Ok((etag, reply::json(&form(admin, stored, with_status))?).into_response())
}
