//! Values on PostgreSQL's wire.

use std::borrow::Cow;

use bytes::{BufMut, BytesMut};
use tokio_postgres::types::{FromSql, IsNull, ToSql, Type, to_sql_checked};

use crate::database::Value;

type CodecError = Box<dyn std::error::Error + Sync + Send>;

/// In the wire's binary format, text, `bytea` and `uuid` are all just their bytes.
pub(super) enum Parameter<'a> {
    Null,
    Integer(i64),
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Parameter<'a> {
    pub fn of(value: &Value<'a>) -> Self {
        match *value {
            Value::Null => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            // PostgreSQL's text cannot hold NUL, and a tag or a search can.
            Value::Text(text) if text.contains('\0') => {
                Self::Bytes(text.replace('\0', "\u{fffd}").into_bytes().into())
            }
            Value::Text(text) => Self::Bytes(text.as_bytes().into()),
            Value::Blob(bytes) => Self::Bytes(bytes.into()),
        }
    }

    pub fn into_owned(self) -> Parameter<'static> {
        match self {
            Self::Null => Parameter::Null,
            Self::Integer(number) => Parameter::Integer(number),
            Self::Bytes(bytes) => Parameter::Bytes(bytes.into_owned().into()),
        }
    }

    pub fn len(&self) -> usize {
        if let Self::Bytes(bytes) = self { bytes.len() } else { 0 }
    }
}

/// Leaves the value out, since it may be a secret.
impl std::fmt::Debug for Parameter<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Parameter")
    }
}

impl ToSql for Parameter<'_> {
    fn to_sql(&self, kind: &Type, out: &mut BytesMut) -> Result<IsNull, CodecError> {
        match self {
            Self::Null => return Ok(IsNull::Yes),
            Self::Integer(number) if *kind == Type::BOOL => out.put_u8((*number != 0).into()),
            Self::Integer(number) => out.put_i64(*number),
            Self::Bytes(bytes) => out.put_slice(bytes),
        }
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    to_sql_checked!();
}

impl<'a> FromSql<'a> for Value<'a> {
    fn from_sql(kind: &Type, raw: &'a [u8]) -> Result<Self, CodecError> {
        Ok(match *kind {
            Type::BOOL => Self::Integer(bool::from_sql(kind, raw)?.into()),
            Type::INT8 => Self::Integer(i64::from_sql(kind, raw)?),
            Type::TEXT => Self::Text(str::from_utf8(raw)?),
            _ => Self::Blob(raw),
        })
    }

    fn from_sql_null(_: &Type) -> Result<Self, CodecError> {
        Ok(Self::Null)
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}
