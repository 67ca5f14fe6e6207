//! The limits that a client should know before it reads a large file.

use serde::Serialize;
use utoipa::ToSchema;

use super::request::{Admin, Problem};
use crate::reply::{self, Reply};

/// In bytes.
#[derive(Serialize, ToSchema)]
struct Limits {
    /// `--max-document-size`
    document_size: usize,
    /// `--max-body-size`
    body_size: usize,
    /// `--max-apply-size`
    apply_size: usize,
}

/// Read the server's limits on what is written
#[utoipa::path(get, path = "/admin/v1/limits", tag = "manifests", responses(
    (status = 200, description = "The limits", body = Limits),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn read_limits(admin: Admin) -> Reply {
    // They concern writers, who may have no right to read.
    admin.allow(&[]).await?;
    let config = &admin.app.config;
    reply::json(&Limits {
        document_size: config.limits.document_size.0,
        body_size: config.http.body_size.0,
        apply_size: config.http.apply_size.0,
    })
}
