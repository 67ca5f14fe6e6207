//! The body of Hollow's writes, which is also the body of an upstream's reply.

use std::collections::{BTreeMap, HashSet};

use firstlight_model::{
    Address, Document, FieldError, JsonText, Kind, Limits, decode_base64, text,
};
use firstlight_store::Push;
use http::{HeaderName, StatusCode};
use serde::Deserialize;
use serde_json::{json, value::RawValue};
use uuid::Uuid;

use crate::reply::HttpError;

/// Carries the cause where Hollow's fixed error body has no room for it.
const CAUSE: HeaderName = HeaderName::from_static("firstlight-error");

/// No message quotes a document, since these are logged.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PayloadError {
    #[error("{0}")]
    Malformed(String),
    #[error("{}", .0.join("; "))]
    Invalid(Vec<String>),
    #[error(transparent)]
    OverLimit(#[from] FieldError),
}

impl PayloadError {
    pub fn refusal(self, kind: Kind) -> HttpError {
        match self {
            Self::Malformed(cause) => {
                HttpError::bad_request("invalid request body").header(CAUSE, &cause)
            }
            Self::Invalid(errors) => {
                let message =
                    if kind == Kind::Metadata { "Invalid request" } else { "invalid request" };
                HttpError::with_body(
                    StatusCode::BAD_REQUEST,
                    &json!({"message": message, "errors": errors}),
                )
            }
            Self::OverLimit(error) => error.into(),
        }
    }
}

pub(crate) fn from_client(kind: Kind, body: &[u8], limits: &Limits) -> Result<Push, PayloadError> {
    parse(kind, body, limits, |text| text.parse().ok().filter(|id: &Uuid| id.to_string() == text))
}

/// Hollow does not validate an upstream's reply, so its id may be in any spelling.
pub(crate) fn from_upstream(
    kind: Kind,
    body: &[u8],
    limits: &Limits,
) -> Result<Push, PayloadError> {
    parse(kind, body, limits, |text| text.parse().ok())
}

fn parse(
    kind: Kind,
    body: &[u8],
    limits: &Limits,
    read_id: fn(&str) -> Option<Uuid>,
) -> Result<Push, PayloadError> {
    let body = text::decode(body).map_err(|error| PayloadError::Malformed(error.to_string()))?;
    let members = serde_json::from_str(&body).map_err(|error| {
        match limits.check_depth("", body.as_bytes(), 1) {
            Err(too_deep) => too_deep.into(),
            Ok(()) if error.is_data() => mistyped("the body", "an object"),
            Ok(()) => PayloadError::Malformed(error.to_string()),
        }
    })?;
    let mut fields = Fields { members, limits, faults: Vec::new() };
    let id = fields.text("id")?;
    let id = read_id(&id)
        .or_else(|| fields.fault("id", if id.is_empty() { "required" } else { "uuid" }));
    let document = match kind {
        Kind::Metadata => fields.metadata()?.map(Document::Metadata),
        Kind::Userdata => fields.userdata()?.map(|bytes| Document::Userdata(bytes.into())),
    };
    let addresses = fields.addresses()?;
    match (id, document) {
        (Some(id), Some(document)) if fields.faults.is_empty() => {
            Ok(Push { id, addresses, document })
        }
        _ => Err(PayloadError::Invalid(fields.faults)),
    }
}

struct Fields<'a> {
    /// Left as text, since a tree is many times the size.
    members: BTreeMap<String, &'a RawValue>,
    limits: &'a Limits,
    faults: Vec<String>,
}

impl<'a> Fields<'a> {
    /// As Go's decoder finds it: in any letter case, with null as absent.
    fn get(&self, name: &str) -> Option<&'a RawValue> {
        let in_other_case = || self.members.iter().find(|(key, _)| key.eq_ignore_ascii_case(name));
        let found = self.members.get(name).or_else(|| in_other_case().map(|(_, value)| value));
        found.copied().filter(|value| value.get() != "null")
    }

    fn text(&self, name: &str) -> Result<String, PayloadError> {
        self.get(name).map_or(Ok(String::new()), |value| read(value, name, "a string"))
    }

    fn fault<T>(&mut self, name: &str, condition: &str) -> Option<T> {
        self.faults.push(format!("validation failed on {name}, condition: {condition}"));
        None
    }

    fn addresses(&mut self) -> Result<Vec<Address>, PayloadError> {
        const STRINGS: &str = "a list of strings";
        let Some(list) = self.get("ipAddresses") else { return Ok(Vec::new()) };
        let (mut addresses, mut seen) = (Vec::new(), HashSet::new());
        for (position, item) in
            read::<Vec<_>>(list, "ipAddresses", STRINGS)?.into_iter().enumerate()
        {
            let parsed =
                Address::parse_truncating(&read::<String>(item, "ipAddresses", STRINGS)?).ok();
            let address =
                parsed.or_else(|| self.fault(&format!("ipAddresses[{position}]"), "ip_addr|cidr"));
            addresses.extend(address.filter(|address| seen.insert(*address)));
            self.limits.check_count("ipAddresses", addresses.len() + self.faults.len())?;
        }
        Ok(addresses)
    }

    fn metadata(&mut self) -> Result<Option<JsonText>, PayloadError> {
        let checked = |value| Ok(Some(JsonText::from_raw("metadata", value, self.limits)?));
        if let Some(object) = self.get("metadata").filter(|value| value.get().starts_with('{')) {
            return checked(object);
        }
        let source = self.text("metadata")?;
        match serde_json::from_str(&source) {
            Ok(value) => checked(value),
            Err(_) => {
                Ok(self.fault("metadata", if source.is_empty() { "required" } else { "json" }))
            }
        }
    }

    fn userdata(&mut self) -> Result<Option<Vec<u8>>, PayloadError> {
        let list = self.get("userdata").filter(|value| value.get().starts_with('['));
        let bytes = if let Some(list) = list {
            read(list, "userdata", "a string or a list of bytes")?
        } else {
            let text = self.text("userdata")?;
            match self.text("encoding")?.to_ascii_lowercase().as_str() {
                "" => decode_base64(&text).unwrap_or_else(|| text.into()),
                "text" => text.into(),
                "base64" => {
                    decode_base64(&text).ok_or_else(|| mistyped("userdata", "padded base64"))?
                }
                _ => return Ok(self.fault("encoding", "oneof=text base64")),
            }
        };
        self.limits.check_size("userdata", &bytes)?;
        Ok(Some(bytes))
    }
}

fn read<'a, T: Deserialize<'a>>(
    value: &'a RawValue,
    name: &str,
    expected: &str,
) -> Result<T, PayloadError> {
    serde_json::from_str(value.get()).map_err(|_| mistyped(name, expected))
}

fn mistyped(name: &str, expected: &str) -> PayloadError {
    PayloadError::Malformed(format!("{name} must be {expected}"))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn any_userdata_survives_when_its_encoding_is_named(text in "(?s).{0,16}", bytes: Vec<u8>) {
            for (userdata, expected) in [(json!(text), text.as_bytes()), (json!(bytes), &bytes)] {
                let body = json!({"id": Uuid::max(), "userdata": userdata, "encoding": "text"});
                let push = from_client(Kind::Userdata, body.to_string().as_bytes(), &Limits::WIDEST);
                prop_assert!(push.unwrap().document == Document::Userdata(expected.to_vec().into()));
            }
        }

        #[test]
        fn a_body_cut_short_is_refused(cut in 0usize..70) {
            let body = json!({"id": Uuid::max(), "metadata": {"é": 1}, "ipAddresses": ["::1"]}).to_string();
            prop_assert!(from_client(Kind::Metadata, &body.as_bytes()[..cut], &Limits::WIDEST).is_err());
        }
    }
}
