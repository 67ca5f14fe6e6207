//! The body of `POST /admin/v1/apply`.

use firstlight_model::{Batch, InstanceForm, InstanceSpec};
use futures_util::stream;
use http_body_util::StreamBody;
use hyper::body::{Bytes, Frame};
use reqwest::Body;

/// The default of `--max-apply-size`. A body that is whole can be sent again after a redirect.
pub const MAX_BUFFERED: usize = 256 << 20;

/// The batch as JSON. That repeats a userdata file for each instance that names it, and so may be
/// far larger than the batch. Then it is written as it is sent, until the server has had enough.
pub fn body(batch: &Batch) -> serde_json::Result<Body> {
    body_buffering(batch, MAX_BUFFERED)
}

fn body_buffering(batch: &Batch, max_buffered: usize) -> serde_json::Result<Body> {
    let mut start = b"{\"profiles\":".to_vec();
    serde_json::to_writer(&mut start, batch.profiles())?;
    start.extend(b",\"instances\":[");
    let mut specs = batch.specs().iter().enumerate();
    for (position, spec) in specs.by_ref() {
        start.extend(list_item(position, spec)?);
        if start.len() > max_buffered {
            break;
        }
    }
    let rest: Vec<_> = specs.map(|(position, spec)| (position, spec.clone())).collect();
    if rest.is_empty() {
        start.extend(b"]}");
        return Ok(start.into());
    }
    let items = rest.into_iter().map(|(position, spec)| list_item(position, &spec));
    let chunks = [Ok(start)].into_iter().chain(items).chain([Ok(b"]}".to_vec())]);
    let frames = chunks.map(|chunk| chunk.map(|bytes| Frame::data(Bytes::from(bytes))));
    Ok(Body::wrap(StreamBody::new(stream::iter(frames))))
}

fn list_item(position: usize, spec: &InstanceSpec) -> serde_json::Result<Vec<u8>> {
    let mut item = if position == 0 { Vec::new() } else { vec![b','] };
    serde_json::to_writer(&mut item, &InstanceForm::from(spec))?;
    Ok(item)
}

#[cfg(test)]
mod tests {
    use firstlight_model::{Limits, Section};
    use http_body_util::BodyExt;
    use serde_json::{Value, json};

    use super::*;

    #[tokio::test]
    async fn a_streamed_body_is_the_same_as_a_buffered_one() {
        let mut batch = Batch::default();
        for name in ["a", "b", "c"] {
            batch.push(Section::Instances, &json!({"name": name}), &Limits::WIDEST).unwrap();
        }
        let streamed = body_buffering(&batch, 0).unwrap();
        assert!(streamed.as_bytes().is_none());
        let bytes = streamed.collect().await.unwrap().to_bytes();
        assert_eq!(body(&batch).unwrap().as_bytes(), Some(&bytes[..]));
        assert_eq!(serde_json::from_slice::<Value>(&bytes).unwrap()["instances"][2]["name"], "c");
    }
}
