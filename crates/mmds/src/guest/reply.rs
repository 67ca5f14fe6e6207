//! What a guest is told, in Firecracker's words and layout.

use std::fmt::Write;

use bytes::Bytes;
use firstlight_dialects::token::MAX_TTL_SECONDS;

pub const JSON: &str = "application/json";
pub const TEXT: &str = "text/plain";

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("Invalid URI.")]
    NoPath,
    #[error("Invalid request.")]
    Malformed,
    #[error("Invalid header. Reason: Unsupported header name. Key: {0}")]
    Forwarded(String),
    #[error(
        "Token time to live value not found. Use `X-metadata-token-ttl-seconds` or \
         `X-aws-ec2-metadata-token-ttl-seconds` header to specify the token's lifetime."
    )]
    NoTtl,
    #[error("Invalid header. Reason: Invalid value. Key:{name}; Value:{value}")]
    TtlNotANumber { name: String, value: String },
    #[error(
        "Invalid time to live value provided for token: {0}. Please provide a value between 1 and \
         {MAX_TTL_SECONDS}."
    )]
    TtlOutOfRange(u32),
    #[error(
        "No MMDS token provided. Use `X-metadata-token` or `X-aws-ec2-metadata-token` header to \
         specify the session token."
    )]
    NoToken,
    #[error("MMDS token not valid.")]
    BadToken,
    #[error("Resource not found: {0}.")]
    NotFound(String),
    #[error("Not allowed HTTP method.")]
    MethodNotAllowed,
    #[error("Unsupported HTTP version.")]
    UnsupportedVersion,
    #[error("Cannot retrieve value. The value has an unsupported type.")]
    NoTextForm,

    #[error("Invalid query. {0} must be {1}.")]
    BadParameter(&'static str, &'static str),
    #[error("The request is larger than 8 KiB, or has more than 64 headers.")]
    HeadTooLarge,
    #[error("The request was not complete within 10 seconds.")]
    TooSlow,
    #[error("The host could not make a token.")]
    Crypto,
}

pub struct Reply {
    status: u16,
    content_type: &'static str,
    /// Whole lines.
    headers: String,
    pub body: Bytes,
}

impl Reply {
    pub fn ok(content_type: &'static str, body: Bytes) -> Self {
        Self { status: 200, content_type, headers: String::new(), body }
    }

    pub fn with_header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        _ = write!(self.headers, "{name}: {value}\r\n");
        self
    }

    pub fn head(&self, minor_version: u8, keep_alive: bool) -> String {
        let Self { status, content_type, headers, body } = self;
        let connection = if keep_alive { "keep-alive" } else { "close" };
        format!(
            "HTTP/1.{minor_version} {status} \r\nServer: Firecracker API\r\n\
             Connection: {connection}\r\nCache-Control: no-store\r\n{headers}\
             Content-Type: {content_type}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        )
    }
}

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        use Refusal::*;
        let (status, content_type) = match refusal {
            // Firecracker labels its parser's errors as JSON, though they are plain text.
            Malformed => (400, JSON),
            UnsupportedVersion => (501, JSON),
            NoPath | Forwarded(_) | BadParameter(..) => (400, TEXT),
            NoTtl | TtlNotANumber { .. } | TtlOutOfRange(_) => (400, TEXT),
            NoToken | BadToken => (401, TEXT),
            NotFound(_) => (404, TEXT),
            MethodNotAllowed => (405, TEXT),
            TooSlow => (408, TEXT),
            HeadTooLarge => (431, TEXT),
            Crypto => (500, TEXT),
            NoTextForm => (501, TEXT),
        };
        let reply = Self { status, ..Self::ok(content_type, refusal.to_string().into()) };
        if status == 405 { reply.with_header("Allow", "GET, PUT") } else { reply }
    }
}
