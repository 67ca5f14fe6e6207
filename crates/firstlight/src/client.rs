//! Calls a server's admin API.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, anyhow};
use firstlight_model::FieldError;
use firstlight_server::outbound;
use reqwest::{Method, RequestBuilder, Response, StatusCode, header};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::Value;
use url::Url;

use crate::{
    config::values::HttpUrl,
    data_dir::{self, SYSTEM_DIRECTORY, TOKEN_VARIABLE},
    terminal,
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

/// The server's refusal.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct ApiError {
    pub status: StatusCode,
    /// Empty from a server of the release before codes.
    pub code: String,
    message: String,
    /// Set if it is about one field of what was sent.
    pub field: Option<FieldError>,
}

impl ApiError {
    /// Whether asking again would get the same answer.
    pub fn is_final(error: &anyhow::Error) -> bool {
        error.downcast_ref::<Self>().is_some_and(|error| error.status.is_client_error())
    }
}

impl Connection {
    pub fn new(server: HttpUrl, data_dir: PathBuf) -> Self {
        Self { server, data_dir: Some(data_dir) }
    }

    pub fn directory(&self) -> PathBuf {
        self.data_dir.clone().unwrap_or_else(data_dir::default_directory)
    }

    pub fn open(&self) -> anyhow::Result<Client> {
        let directory = self.directory();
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

    /// Prints the server's warnings. Its refusal is an [`ApiError`].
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
            for line in response.headers().get_all(header::WARNING) {
                let text = line.as_bytes().strip_prefix(b"299 - ").unwrap_or_default();
                if let Ok(text) = serde_json::from_slice::<String>(text) {
                    terminal::warn(text);
                }
            }
            return Ok(response);
        }
        let body: Value = response.json().await.unwrap_or_default();
        let code = body["code"].as_str().unwrap_or_default().to_owned();
        let message = match (status, code.as_str(), body["message"].as_str()) {
            (StatusCode::UNAUTHORIZED, ..) => format!(
                "{server} refuses the admin token; name its --data-dir, or set {TOKEN_VARIABLE}"
            ),
            (_, "no_route", _) => format!(
                "{server} has no admin API; if the server has --admin-listen, name that with --server"
            ),
            (_, "internal", _) | (_, _, None) => {
                format!("{server} answered {status}; its log says why")
            }
            (_, _, Some(message)) => message.to_owned(),
        };
        let field = body["field"].as_str().zip(body["problem"].as_str());
        let field = field.map(|(field, problem)| FieldError::new(field, problem));
        Err(ApiError { status, code, message, field }.into())
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> anyhow::Result<T> {
        self.send(request).await?.json().await.context("cannot read the server's reply")
    }

    /// Every instance, or those of a group, in order of name and without their documents.
    pub async fn brief_instances<T: DeserializeOwned>(
        &self,
        group: Option<&str>,
    ) -> anyhow::Result<Vec<T>> {
        #[derive(Deserialize)]
        struct Page<T> {
            instances: Vec<T>,
            next: Option<String>,
        }
        let (mut all, mut cursor) = (Vec::new(), None);
        loop {
            let request = (self.request(Method::GET, &["instances"]))
                .query(&[("brief", "true"), ("order", "name"), ("limit", "1000")])
                .query(group.map(|group| ("group", group)).as_slice())
                .query(cursor.map(|cursor| ("cursor", cursor)).as_slice());
            let page: Page<T> = self.json(request).await?;
            all.extend(page.instances);
            cursor = page.next;
            if cursor.is_none() {
                return Ok(all);
            }
        }
    }
}
