//! Responses that carry a file. None holds more than a piece of it in memory.

use std::{io, ops::Range, os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use url::Url;

use super::{
    Body, Sendfile,
    range::{self, Wanted},
    reply,
    sendfile::MAX_PIECE,
};
use crate::{
    FileError, Source,
    files::Content,
    upstream::{Upstream, explain},
};

/// What is read at a time where there is no `sendfile`.
const COPIED_PIECE: usize = 128 << 10;

const BINARY: &str = "application/octet-stream";

/// Answers with the range that `request` asks for, out of `length` bytes.
pub fn ranged(
    request: &Parts,
    content_type: &'static str,
    length: u64,
    body: impl FnOnce(Range<u64>) -> Body,
) -> Response<Body> {
    let range = range_header(request).and_then(|value| value.to_str().ok());
    let (status, part, content_range) = match range::wanted(range.unwrap_or(""), length) {
        Wanted::Whole => (StatusCode::OK, 0..length, None),
        Wanted::Part(part) => {
            let text = format!("bytes {}-{}/{length}", part.start, part.end - 1);
            (StatusCode::PARTIAL_CONTENT, part, Some(text))
        }
        Wanted::Unsatisfiable => {
            (StatusCode::RANGE_NOT_SATISFIABLE, 0..0, Some(format!("bytes */{length}")))
        }
    };
    let size = part.end - part.start;
    let body = if request.method == Method::HEAD { Body::default() } else { body(part) };
    let mut response = reply(status, content_type, body);
    let headers = response.headers_mut();
    // Without a length iPXE grows its buffer packet by packet, which is very slow.
    headers.insert(header::CONTENT_LENGTH, size.into());
    headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    let content_range = content_range.and_then(|text| HeaderValue::try_from(text).ok());
    headers.extend(content_range.map(|value| (header::CONTENT_RANGE, value)));
    response
}

/// We send no validators, so an `If-Range` cannot match and the whole file is due.
fn range_header(request: &Parts) -> Option<&HeaderValue> {
    request.headers.get(header::RANGE).filter(|_| !request.headers.contains_key(header::IF_RANGE))
}

pub fn from_disk(request: &Parts, content: Content, sendfile: Option<&Sendfile>) -> Response<Body> {
    ranged(request, BINARY, content.length, |part| {
        let reader = Reader { content, part, sendfile: sendfile.cloned() };
        streamed(stream::try_unfold(reader, Reader::next))
    })
}

/// Streams a file that the cache cannot hold, and leaves ranges to the upstream.
pub async fn pass_through(
    request: &Parts,
    upstream: &Upstream,
    url: &Url,
) -> Result<Response<Body>, FileError> {
    let failed = |why| FileError::Upstream(Source::Url(url.clone()), why);
    // A GET even for a HEAD, since a signed URL is good for one method.
    let range = range_header(request).map(|range| (header::RANGE, range.clone()));
    let answer = upstream.get(url, range.into_iter().collect()).await.map_err(failed)?;
    let status = answer.status();
    if !matches!(status.as_u16(), 200 | 206 | 416) {
        return Err(failed(format!("answered {status}")));
    }
    let copied = [header::CONTENT_LENGTH, header::CONTENT_RANGE, header::ACCEPT_RANGES]
        .map(|name| answer.headers().get(&name).cloned().map(|value| (name, value)));
    let chunks = stream::try_unfold(answer, |mut answer| async {
        let chunk = answer.chunk().await.map_err(|error| io::Error::other(explain(error)))?;
        Ok(chunk.map(|chunk| (chunk, answer)))
    });
    let mut response = reply(status, BINARY, streamed(chunks));
    response.headers_mut().extend(copied.into_iter().flatten());
    Ok(response)
}

/// An error makes hyper drop the connection short of the length, so no client takes it as whole.
fn streamed(pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Body {
    StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()
}

struct Reader {
    content: Content,
    /// What is left to send.
    part: Range<u64>,
    sendfile: Option<Sendfile>,
}

impl Reader {
    async fn next(mut self) -> io::Result<Option<(Bytes, Self)>> {
        let Range { start, mut end } = self.part;
        if start == end {
            return Ok(None);
        }
        if let Some(arrived) = &mut self.content.arrived {
            let arrived = arrived.wait_for(|arrived| *arrived > start).await;
            end = end.min(*arrived.map_err(|_| io::Error::other("the download broke"))?);
        }
        let most = if self.sendfile.is_some() { MAX_PIECE } else { COPIED_PIECE };
        let length = usize::try_from(end - start).map_or(most, |length| length.min(most));
        self.part.start += length as u64;
        let file = Arc::clone(&self.content.file);
        let piece = match &self.sendfile {
            Some(sendfile) => sendfile.stand_in(file, start, length),
            None => {
                let mut piece = vec![0; length];
                let read = move || file.read_exact_at(&mut piece, start).map(|()| piece);
                self.content.file.disk.run(read).await??.into()
            }
        };
        Ok(Some((piece, self)))
    }
}
