//! What we would do for one caller and why, and where its last boot stopped.

use firstlight_fleet::explain::Explanation;

use super::request::{Admin, Problem};
use crate::{
    auth::Access,
    reply::{self, Reply},
};

/// Explain what a machine would get, and where its last boot stopped
#[utoipa::path(get, path = "/admin/v1/explain/{caller}", tag = "boots",
    params(("caller" = String, Path, description = "A name, id, MAC or IP address")), responses(
    (status = 200, description = "The explanation", body = Explanation),
    (status = "4XX", description = "Refused", body = Problem),
))]
pub(super) async fn explain(mut admin: Admin) -> Reply {
    admin.allow(&[Access::Read]).await?;
    let caller = admin.name().await?;
    let boots = admin.app.boot_service.get().map(|service| &*service.boots);
    reply::json(&firstlight_fleet::explain::explain(&admin.app.fleet, boots, &caller).await?)
}
