//! `/pixiecore/v1`, through which a Pixiecore boots machines from our inventory.

use std::sync::Arc;

use axum::{
    Router,
    extract::{Path, State},
    routing::get,
};
use firstlight_model::Mac;
use firstlight_netboot::{BootFile, Query, Role, Source, Stage, Step};
use http::{HeaderMap, StatusCode};
use serde_json::json;

use crate::{
    app::App,
    auth::Access,
    netboot::BootService,
    reply::{self, HttpError, Reply},
};

pub(crate) fn routes() -> Router<Arc<App>> {
    Router::new().route("/pixiecore/v1/boot/{mac}", get(boot))
}

async fn boot(State(app): State<Arc<App>>, Path(mac): Path<String>, headers: HeaderMap) -> Reply {
    // The reply may hold a ticket, so this takes what making one takes.
    app.auth.allow_basic(&headers, &[Access::Read, Access::Write]).await?;
    let mac: Mac = mac.parse().map_err(HttpError::bad_request)?;
    let BootService { boots, netboot, .. } =
        app.boot_service.get().ok_or_else(HttpError::not_found)?;
    let base_url = app.config.guests.base_url_for_admin(&headers);
    let query = Query { mac, arch: None, stage: Stage::Script, caller: None };
    let linux = async {
        let linux = boots.script_for_admin(mac, base_url.clone()).await?;
        let too_long = |error| firstlight_netboot::Refusal::new(format!("cmdline: {error}"));
        linux.check_cmdline_length().map_err(too_long)?;
        Ok(linux)
    };
    let linux = linux.await;
    netboot.report(query, linux.as_ref().map(|_| Step::SentScript));
    let linux = linux.map_err(|reason| HttpError::new(StatusCode::NOT_FOUND, reason))?;
    // Pixiecore can neither read our disk nor check a digest.
    let url = |role, file: &BootFile| match file {
        BootFile { source: Source::Url(url), sha256: None } => url.to_string(),
        _ => base_url.clone() + &netboot.file_path(mac, role, file),
    };
    let initrds: Vec<String> = linux.initrds.iter().map(|file| url(Role::Initrd, file)).collect();
    let mut cmdline = String::new();
    linux.cmdline.write(&mut cmdline, |out, file| out.push_str(&url(Role::Other, file)));
    let kernel = url(Role::Kernel, &linux.kernel);
    reply::json(&json!({"kernel": kernel, "initrd": initrds, "cmdline": cmdline}))
}
