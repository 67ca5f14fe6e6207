//! An HTTP client that calls from a chosen address.

use std::{net::IpAddr, path::Path, time::Duration};

use reqwest::{blocking, header::HeaderMap, redirect::Policy};
use serde_json::Value;

#[derive(Clone)]
pub struct Client {
    http: blocking::Client,
    base: String,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

impl Client {
    /// On Linux, every address in 127.0.0.0/8 can be `from`.
    pub fn new(base: &str, from: Option<IpAddr>) -> Self {
        let builder = blocking::Client::builder().no_proxy().tls_certs_only([]);
        let builder = builder.redirect(Policy::none()).timeout(Duration::from_secs(90));
        let builder = builder.local_address(from).pool_idle_timeout(Duration::from_secs(2));
        Self { http: builder.build().unwrap(), base: base.to_owned(), headers: Vec::new() }
    }

    pub fn over_socket(path: &Path) -> Self {
        let builder = blocking::Client::builder().tls_certs_only([]).unix_socket(path);
        let http = builder.timeout(Duration::from_secs(90)).build().unwrap();
        Self { http, base: "http://localhost".to_owned(), headers: Vec::new() }
    }

    /// The same client, sending one more header.
    #[must_use]
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.to_owned(), value.to_owned()));
        client
    }

    #[must_use]
    pub fn bearer(&self, token: &str) -> Self {
        self.with("authorization", &format!("Bearer {token}"))
    }

    pub fn try_send(&self, method: &str, path: &str, body: Vec<u8>) -> reqwest::Result<Reply> {
        let request = self.http.request(method.parse().unwrap(), format!("{}{path}", self.base));
        let headers = self.headers.iter();
        let request = headers.fold(request, |request, (name, value)| request.header(name, value));
        let response = request.body(body).send()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Reply { status, headers, body: response.bytes()?.into() })
    }

    #[track_caller]
    pub fn send(&self, method: &str, path: &str, body: impl ToString) -> Reply {
        self.try_send(method, path, body.to_string().into()).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.send("GET", path, "")
    }
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {}", self.text()))
    }

    /// Empty if the reply has no such header.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    /// Asserts the status.
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    /// Asserts that the body holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(self.text().contains(text), "{text:?} is not in: {}", self.text());
        self
    }
}
