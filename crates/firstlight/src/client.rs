//! Calls a server's admin API.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, anyhow, bail};
use firstlight_model::FieldError;
use firstlight_server::outbound;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::{
    config::values::HttpUrl,
    data_dir::{self, SYSTEM_DIRECTORY, TOKEN_VARIABLE},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Applying a very large manifest is silent for a long time.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Connection {
    /// The server's admin address
    #[arg(
        long,
        global = true,
        value_name = "URL",
        env = "FIRSTLIGHT_SERVER",
        hide_env_values = true,
        default_value = "http://127.0.0.1:8000"
    )]
    server: HttpUrl,
    /// Where admin.token is, unless FIRSTLIGHT_ADMIN_TOKEN is set [default: as for `serve`]
    #[arg(long, global = true, value_name = "DIR", env = "FIRSTLIGHT_DATA_DIR")]
    data_dir: Option<PathBuf>,
}

pub struct Client {
    http: reqwest::Client,
    server: Url,
    token: String,
}

impl Connection {
    pub fn new(server: HttpUrl, data_dir: PathBuf) -> Self {
        Self { server, data_dir: Some(data_dir) }
    }

    pub fn open(&self) -> anyhow::Result<Client> {
        let directory = self.data_dir.clone().unwrap_or_else(data_dir::default_directory);
        let mut token = data_dir::find_token(&directory)?;
        if token.is_none() && self.data_dir.is_none() {
            token = data_dir::find_token(SYSTEM_DIRECTORY.as_ref())?;
        }
        let token = token.with_context(|| {
            format!(
                "there is no admin token in {}; name the server's --data-dir, or set {TOKEN_VARIABLE}",
                directory.display()
            )
        })?;
        let server = self.server.0.clone();
        let is_local = matches!(server.host_str(), Some("127.0.0.1" | "[::1]" | "localhost"));
        let http = outbound::client(|| {
            let builder = reqwest::Client::builder()
                .redirect(outbound::redirects_without_leak())
                .connect_timeout(CONNECT_TIMEOUT)
                .read_timeout(SILENCE_TIMEOUT);
            // An office's proxy would get the token, and could not reach the server.
            if is_local { builder.no_proxy() } else { builder }
        })?;
        Ok(Client { http, server, token })
    }
}

impl Client {
    /// A request for `/admin/v1/` and these segments, each of which stays one segment.
    pub fn request(&self, method: Method, segments: &[&str]) -> RequestBuilder {
        let mut url = self.server.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            // A URL cannot hold these as segments. In quotes, they are names that nothing has.
            let kept = segments.iter().map(|segment| match *segment {
                "" | "." | ".." => format!("{segment:?}"),
                name => name.to_owned(),
            });
            path.pop_if_empty().extend(["admin", "v1"]).extend(kept);
        }
        self.http.request(method, url).bearer_auth(&self.token)
    }

    /// A refusal that names a field is a [`FieldError`].
    pub async fn send(&self, request: RequestBuilder) -> anyhow::Result<Response> {
        let server = self.server.origin().ascii_serialization();
        let response = request.send().await.map_err(|error| {
            anyhow!(
                "no answer from {server} ({}); is it running, and is --server right?",
                outbound::describe(error)
            )
        })?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body: Value = response.json().await.unwrap_or_default();
        match (
            status,
            body["message"].as_str(),
            body["field"].as_str().zip(body["problem"].as_str()),
        ) {
            (_, _, Some((field, problem))) => Err(FieldError::new(field, problem).into()),
            (StatusCode::UNAUTHORIZED, ..) => {
                bail!(
                    "{server} refuses the admin token; name its --data-dir, or set {TOKEN_VARIABLE}"
                )
            }
            (_, Some(message), _) if message.ends_with("route not found") => {
                bail!(
                    "{server} has no admin API; if the server has --admin-listen, name that with --server"
                )
            }
            (_, Some(message), _) => bail!("{message}"),
            _ => bail!("{server} answered {status}; its log says why"),
        }
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<T> {
        self.send(request).await?.json().await.context("cannot read the server's reply")
    }
}
