//! The console's files. They hold no data: the page asks the admin API, with the operator's token.

use std::sync::Arc;

use axum::{Router, response::Redirect, routing::get};
use http::header;

use crate::app::App;

const HTML: &str = "text/html; charset=utf-8";
const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Nothing from elsewhere, nothing inline, and no way to turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal: $kind:expr,)*) => {
        [$(($name, $kind, include_str!(concat!("../console/", $name)))),*]
    };
}

pub(crate) fn routes() -> Router<Arc<App>> {
    let files = files![
        "index.html": HTML,
        "console.css": "text/css; charset=utf-8",
        "icon.svg": "image/svg+xml",
        "api.js": SCRIPT,
        "catalog.js": SCRIPT,
        "dom.js": SCRIPT,
        "fleet.js": SCRIPT,
        "machine.js": SCRIPT,
        "main.js": SCRIPT,
        "unknown.js": SCRIPT,
        "waterfall.js": SCRIPT,
    ];
    let start = Router::new().route("/console", get(Redirect::permanent("console/")));
    files.into_iter().fold(start, |router, (name, kind, text)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        router.route(
            &format!("/console/{}", name.trim_end_matches("index.html")),
            get((headers, text)),
        )
    })
}
