//! The routes under `/_/`: scripts, loaders, files, and the word that a kernel is starting.

mod file;
mod range;
mod sendfile;
mod server;

use std::{borrow::Cow, io, net::IpAddr, time::SystemTime};

use bytes::Bytes;
use firstlight_model::Mac;
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited, combinators::UnsyncBoxBody};
pub use sendfile::{Sendfile, SendfileStream};
pub use server::serve_http;
use url::form_urlencoded;

use crate::{
    Arch, BootFile, FileError, Firmware, Netboot, Plan, Query, Refusal, Role, Source, Stage, Step,
    files::{Content, Disk, Fetched, OpenFile},
    script,
    seal::{Grant, SealError},
};

/// Every path that [`Netboot::respond`] knows starts with this.
pub const ROUTE_PREFIX: &str = "/_/";

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

const TEXT: &str = "text/plain; charset=utf-8";

/// A status, and what anyone on the network may be told about it.
struct Failure(StatusCode, Cow<'static, str>);

const NOT_FOUND: Failure = Failure(StatusCode::NOT_FOUND, Cow::Borrowed("not found"));
const REFUSED: Failure = Failure(
    StatusCode::FORBIDDEN,
    Cow::Borrowed("this machine may not boot; the server's log says why"),
);

fn bad_request(problem: impl Into<Cow<'static, str>>) -> Failure {
    Failure(StatusCode::BAD_REQUEST, problem.into())
}

type Answer = Result<Response<Body>, Failure>;

/// Answers a GET or a HEAD with a file, or a range of it. `sendfile` is as in [`Netboot::respond`].
pub fn send_file(
    request: &Parts,
    file: std::fs::File,
    length: u64,
    sendfile: Option<&Sendfile>,
) -> Response<Body> {
    let file = OpenFile::new(file, Disk::of(None));
    file::from_disk(request, Content { file, length, arrived: None }, sendfile)
}

impl Netboot {
    /// Answers a request from `caller`. With the `sendfile` of its connection, files are sent
    /// without being copied; the response must then reach that connection with its body unchanged.
    pub async fn respond(
        &self,
        request: &Parts,
        caller: IpAddr,
        sendfile: Option<&Sendfile>,
    ) -> Response<Body> {
        if !matches!(request.method, Method::GET | Method::HEAD) {
            let mut response = reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, whole("use GET\n"));
            response.headers_mut().insert(header::ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        // The larger futures are boxed, so that their state does not weigh on every request.
        let answer = match request.uri.path().strip_prefix(ROUTE_PREFIX).unwrap_or_default() {
            "ipxe" => self.script(request, caller).await,
            "file" => Box::pin(self.file(request, caller, sendfile)).await,
            "booting" => self.booting(request, caller).await,
            path => Box::pin(self.http_boot(request, path, caller)).await,
        };
        answer.unwrap_or_else(|Failure(status, why)| reply(status, TEXT, whole(format!("{why}\n"))))
    }

    /// The path and query under which [`Self::respond`] serves `file` to that machine.
    pub fn file_path(&self, mac: Mac, role: Role, file: &BootFile) -> String {
        let mut path = format!("{ROUTE_PREFIX}file?name=");
        self.sealer.seal(&mut path, Grant { mac, role }, file, SystemTime::now());
        path
    }

    /// A whole file, by the same rules and cache as [`Self::respond`]. `None` if it is over `limit`.
    pub async fn read_file(
        &self,
        file: &BootFile,
        limit: usize,
    ) -> Result<Option<Bytes>, FileError> {
        let (request, ()) = http::Request::new(()).into_parts();
        let body = self.open(&request, file, None).await?.into_body();
        match Limited::new(body, limit).collect().await {
            Ok(whole) => Ok(Some(whole.to_bytes())),
            Err(error) if error.is::<LengthLimitError>() => Ok(None),
            Err(error) => Err(FileError::Unreadable(file.source.clone(), error.to_string())),
        }
    }

    async fn script(&self, request: &Parts, caller: IpAddr) -> Answer {
        let (mac, host) = (mac(request)?, host(request)?);
        let arch = Arch::parse(&parameter(request, "arch")?)
            .ok_or_else(|| bad_request("`arch` must be 0, 1, 2, i386, x86_64 or arm64"))?;
        let query = Query { mac, arch: Some(arch), stage: Stage::Script, caller: Some(caller) };
        let plan = self.booter.plan_for_request(query, host, &request.headers).await;
        let script = plan.and_then(|plan| self.write_script(&plan, host, mac, arch));
        if request.method == Method::GET || script.is_err() {
            self.report(query, script.as_ref().map(|_| Step::SentScript));
        }
        Ok(reply(StatusCode::OK, TEXT, whole(script.map_err(|_| REFUSED)?)))
    }

    fn write_script(
        &self,
        plan: &Plan,
        host: &str,
        mac: Mac,
        arch: Arch,
    ) -> Result<String, Refusal> {
        let linux = match plan {
            Plan::Script(script) => return Ok(script.clone()),
            Plan::Linux(linux) => linux,
        };
        let now = SystemTime::now();
        let script = script::write(linux, host, mac, arch, |out, role, file| {
            self.sealer.seal(out, Grant { mac, role }, file, now);
        });
        script.map_err(|error| Refusal::new(format!("cmdline: {error}")))
    }

    async fn http_boot(&self, request: &Parts, path: &str, caller: IpAddr) -> Answer {
        let name = path.strip_prefix("loader/").and_then(|path| path.strip_suffix("/ipxe.efi"));
        let (mac, firmware) = name.and_then(Firmware::parse_loader_name).ok_or(NOT_FOUND)?;
        let (query, loader) = self.loader(mac, firmware, caller).await.map_err(|_| REFUSED)?;
        if request.method == Method::GET {
            self.report(query, Ok(Step::SentLoader(firmware)));
        }
        Ok(file::ranged(request, "application/efi", loader.len() as u64, |part| {
            let index = |offset: u64| offset.try_into().unwrap_or(loader.len());
            whole(loader.slice(index(part.start)..index(part.end)))
        }))
    }

    async fn file(&self, request: &Parts, caller: IpAddr, sendfile: Option<&Sendfile>) -> Answer {
        let query = |Grant { mac, role }| Query {
            mac,
            arch: None,
            stage: role.stage(),
            caller: Some(caller),
        };
        let claimed = mac(request).ok();
        let opened = self.sealer.open(&parameter(request, "name")?, SystemTime::now());
        let (grant, file) = opened.map_err(|error| {
            let known = match error {
                SealError::Expired(grant) => Some(grant),
                SealError::Forged => claimed.map(|mac| Grant { mac, role: Role::Other }),
            };
            known.into_iter().for_each(|it| self.report(query(it), Err(&Refusal::new(&error))));
            Failure(StatusCode::FORBIDDEN, error.to_string().into())
        })?;
        if let Some(mac) = claimed.filter(|claimed| *claimed != grant.mac) {
            let refusal = Refusal::new(format!("this file URL is for {}", grant.mac));
            self.report(query(Grant { mac, ..grant }), Err(&refusal));
            return Err(REFUSED);
        }
        let query = query(grant);
        if query.stage != Stage::File {
            self.admit(query).await.map_err(|_| REFUSED)?;
        }
        let response = self.open(request, &file, sendfile).await.map_err(|error| {
            self.report(query, Err(&Refusal::new(&error)));
            let status = match error {
                FileError::Outside(_) => StatusCode::FORBIDDEN,
                FileError::Unreadable(..) => StatusCode::NOT_FOUND,
                FileError::Upstream(..) | FileError::Mismatch(..) => StatusCode::BAD_GATEWAY,
            };
            Failure(status, "the file cannot be served; the server's log says why".into())
        })?;
        if request.method == Method::GET {
            self.report(query, Ok(Step::SendingFile(&file.source)));
        }
        Ok(response)
    }

    async fn open(
        &self,
        request: &Parts,
        file: &BootFile,
        sendfile: Option<&Sendfile>,
    ) -> Result<Response<Body>, FileError> {
        let content = match &file.source {
            Source::Path(path) => self.local_files.open(path, file.sha256.as_ref()).await?,
            Source::Url(url) => match self.cache.fetch(url, file.sha256).await? {
                Fetched::Cached(content) => content,
                Fetched::NoRoom => {
                    return file::pass_through(request, &self.cache.upstream, url).await;
                }
            },
        };
        Ok(file::from_disk(request, content, sendfile))
    }

    async fn booting(&self, request: &Parts, caller: IpAddr) -> Answer {
        let (mac, caller) = (mac(request)?, Some(caller));
        let query = Query { mac, arch: None, stage: Stage::Booting, caller };
        self.admit(query).await.map_err(|_| REFUSED)?;
        self.report(query, Ok(Step::Booting));
        Ok(reply(StatusCode::OK, TEXT, whole("# Booting\n")))
    }
}

fn parameter<'a>(request: &'a Parts, name: &str) -> Result<Cow<'a, str>, Failure> {
    let mut pairs = form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes());
    let found = pairs.find(|(key, _)| key == name);
    found.map(|(_, value)| value).ok_or_else(|| bad_request(format!("`{name}` is missing")))
}

fn mac(request: &Parts) -> Result<Mac, Failure> {
    parameter(request, "mac")?.parse().map_err(|error| bad_request(format!("`mac`: {error}")))
}

/// How the machine reached us. It goes into a script, so it may hold nothing but a host and port.
fn host(request: &Parts) -> Result<&str, Failure> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]".contains(&byte);
    let host = request.headers.get(header::HOST).and_then(|value| value.to_str().ok());
    host.filter(|host| !host.is_empty() && host.bytes().all(is_plain))
        .ok_or_else(|| bad_request("the Host header must name this server"))
}

fn whole(content: impl Into<Bytes>) -> Body {
    Full::new(content.into()).map_err(|never| match never {}).boxed_unsync()
}

fn reply(status: StatusCode, content_type: &'static str, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}
