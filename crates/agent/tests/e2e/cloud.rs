//! A mock metadata service, at the address where the real one would be.

use std::{collections::BTreeMap, net::SocketAddr, sync::Arc};

use axum::{
    Router,
    extract::ConnectInfo,
    http::{HeaderMap, Method, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use firstlight_testkit::sh;
use parking_lot::Mutex;
use tokio::{net::TcpListener, runtime::Runtime};

use crate::machine::Machine;

pub const LINK_LOCAL: &str = "169.254.169.254";

#[derive(Clone)]
pub struct Request {
    /// Such as `GET /path?query`.
    pub line: String,
    pub headers: HeaderMap,
    pub body: String,
    pub port: u16,
}

impl Request {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

pub struct Cloud {
    values: Arc<Mutex<BTreeMap<String, String>>>,
    requests: Arc<Mutex<Vec<Request>>>,
    runtime: Option<Runtime>,
}

impl Cloud {
    /// Answers a GET for each path in `values`, and all else with 404.
    pub fn start(machine: &Machine, address: &str, values: &[(&str, &str)]) -> Self {
        Self::start_with(machine, address, values, |_| None)
    }

    /// `rule` sees each request first, and may answer it. It may block.
    pub fn start_with(
        _sealed: &Machine,
        address: &str,
        values: &[(&str, &str)],
        rule: impl Fn(&Request) -> Option<Response> + Send + Sync + 'static,
    ) -> Self {
        let mut cloud = Self { values: Arc::default(), requests: Arc::default(), runtime: None };
        values.iter().for_each(|(path, value)| cloud.set(path, Some(value)));
        let (values, requests, rule) =
            (cloud.values.clone(), cloud.requests.clone(), Arc::new(rule));
        let handler =
            move |ConnectInfo::<SocketAddr>(peer), method: Method, uri: Uri, headers, body| {
                let request =
                    Request { line: format!("{method} {uri}"), headers, body, port: peer.port() };
                requests.lock().push(request.clone());
                let answer = move || {
                    let stored =
                        || values.lock().get(&request.line).cloned().ok_or(StatusCode::NOT_FOUND);
                    rule(&request).unwrap_or_else(|| stored().into_response())
                };
                async { tokio::task::spawn_blocking(answer).await.unwrap() }
            };

        sh(&format!("ip address replace {address} dev lo"));
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let listener = runtime.block_on(TcpListener::bind((address, 80))).unwrap();
        let service =
            Router::new().fallback(handler).into_make_service_with_connect_info::<SocketAddr>();
        runtime.spawn(axum::serve(listener, service).into_future());
        cloud.runtime = Some(runtime);
        cloud
    }

    pub fn set(&self, path: &str, value: Option<&str>) {
        let line = format!("GET {path}");
        match value {
            Some(value) => self.values.lock().insert(line, value.to_owned()),
            None => self.values.lock().remove(&line),
        };
    }

    /// The requests so far whose line starts with `prefix`.
    pub fn requests(&self, prefix: &str) -> Vec<Request> {
        self.requests.lock().iter().filter(|seen| seen.line.starts_with(prefix)).cloned().collect()
    }
}

impl Drop for Cloud {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

pub fn reply(status: u16, body: &str) -> Option<Response> {
    Some((StatusCode::from_u16(status).unwrap(), body.to_owned()).into_response())
}

/// Demands a session token, with headers that start with `prefix`.
pub fn demand_token(prefix: &str, request: &Request) -> Option<Response> {
    let lifetime = request.header(&format!("{prefix}-token-ttl-seconds")).parse();
    match request.line.as_str() {
        "PUT /latest/api/token" if matches!(lifetime, Ok(1..=21600)) => reply(200, "AQAE+token=="),
        "PUT /latest/api/token" => reply(400, ""),
        _ if request.header(&format!("{prefix}-token")) == "AQAE+token==" => None,
        _ => reply(401, ""),
    }
}
