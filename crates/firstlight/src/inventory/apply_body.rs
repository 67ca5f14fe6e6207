//! The body of `POST /admin/v1/apply`.

use firstlight_model::{Batch, DeclaredInstance, DeclaredObject, InstanceForm, KINDS, STATUS_KEY};
use futures_util::stream;
use http_body_util::StreamBody;
use hyper::body::{Bytes, Frame};
use reqwest::Body;
use serde::Serialize;
use serde_json::Value;

/// The default of `--max-apply-size`. A body that is whole can be sent again after a redirect.
pub const MAX_BUFFERED: usize = 256 << 20;

/// The batch as JSON. That repeats a userdata file for each instance that names it, and so may be
/// far larger than the batch. Then it is written as it is sent, until the server has had enough.
pub fn body(batch: &Batch) -> serde_json::Result<Body> {
    body_buffering(batch, MAX_BUFFERED)
}

fn body_buffering(batch: &Batch, max_buffered: usize) -> serde_json::Result<Body> {
    let mut start = b"{".to_vec();
    for kind in KINDS {
        let of_kind = batch.objects().iter().filter(|it| it.object.kind().plural == kind.plural);
        let records: Vec<_> = of_kind.map(with_status).collect();
        // An earlier release's server refuses a section that it does not know.
        if !records.is_empty() {
            start.extend(format!("\"{}\":{},", kind.plural, Value::from(records)).as_bytes());
        }
    }
    start.extend(b"\"instances\":[");
    let mut instances = batch.instances().enumerate();
    for (position, declared) in instances.by_ref() {
        start.extend(list_item(position, &declared)?);
        if start.len() > max_buffered {
            break;
        }
    }
    let rest: Vec<_> = instances.collect();
    if rest.is_empty() {
        start.extend(b"]}");
        return Ok(start.into());
    }
    let items = rest.into_iter().map(|(position, declared)| list_item(position, &declared));
    let chunks = [Ok(start)].into_iter().chain(items).chain([Ok(b"]}".to_vec())]);
    let frames = chunks.map(|chunk| chunk.map(|bytes| Frame::data(Bytes::from(bytes))));
    Ok(Body::wrap(StreamBody::new(stream::iter(frames))))
}

fn with_status(declared: &DeclaredObject) -> Value {
    let mut record = declared.object.body().clone();
    if let Some(status) = &declared.status {
        record[STATUS_KEY] = status.clone();
    }
    record
}

fn list_item(position: usize, declared: &DeclaredInstance) -> serde_json::Result<Vec<u8>> {
    #[derive(Serialize)]
    struct Item<'a> {
        #[serde(flatten)]
        form: InstanceForm<'a>,
        #[serde(skip_serializing_if = "Option::is_none")]
        status: Option<&'a Value>,
    }
    let form = InstanceForm::from(&declared.spec).with_additions(&declared.additions);
    let mut item = if position == 0 { Vec::new() } else { vec![b','] };
    serde_json::to_writer(&mut item, &Item { form, status: declared.status.as_ref() })?;
    Ok(item)
}

#[cfg(test)]
mod tests {
    use firstlight_model::{Limits, Section};
    use http_body_util::BodyExt;
    use serde_json::json;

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
