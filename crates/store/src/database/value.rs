//! Parameters and columns, in the few types that both engines have.

use std::{fmt::Display, str::FromStr};

use bytes::Bytes;
use firstlight_model::JsonText;
use jiff::Timestamp;
use uuid::Uuid;

use crate::Error;

#[derive(Clone, Copy)]
pub(crate) enum Value<'a> {
    Null,
    Integer(i64),
    Text(&'a str),
    Blob(&'a [u8]),
}

/// The parameters of a statement.
macro_rules! values {
    ($($value:expr),* $(,)?) => { &[$($crate::database::Value::of(&$value)),*] };
}
pub(crate) use values;

impl<'a> Value<'a> {
    pub fn of(value: &'a impl ToValue) -> Self {
        value.to_value()
    }
}

pub(crate) trait ToValue {
    fn to_value(&self) -> Value<'_>;
}

macro_rules! to_values {
    ($($type:ty: |$it:ident| $value:expr;)*) => {$(
        impl ToValue for $type {
            fn to_value(&self) -> Value<'_> {
                let $it = self;
                $value
            }
        }
    )*};
}

to_values! {
    bool: |it| Value::Integer((*it).into());
    u8: |it| Value::Integer((*it).into());
    u64: |it| Value::Integer((*it).try_into().unwrap_or(i64::MAX));
    usize: |it| Value::Integer((*it).try_into().unwrap_or(i64::MAX));
    Timestamp: |it| Value::Integer(it.as_microsecond());
    str: |it| Value::Text(it);
    String: |it| Value::Text(it);
    [u8]: |it| Value::Blob(it);
    Bytes: |it| Value::Blob(it);
    JsonText: |it| Value::Blob(it.bytes());
    Uuid: |it| Value::Blob(it.as_bytes());
}

impl<T: ToValue> ToValue for Option<T> {
    fn to_value(&self) -> Value<'_> {
        self.as_ref().map_or(Value::Null, T::to_value)
    }
}

impl<T: ToValue + ?Sized> ToValue for &T {
    fn to_value(&self) -> Value<'_> {
        T::to_value(self)
    }
}

pub(crate) trait FromValue<'a>: Sized {
    fn from_value(value: Value<'a>) -> Option<Self>;
}

macro_rules! from_values {
    ($($type:ty: $variant:ident($it:ident) => $value:expr;)*) => {$(
        impl<'a> FromValue<'a> for $type {
            fn from_value(value: Value<'a>) -> Option<Self> {
                if let Value::$variant($it) = value { $value } else { None }
            }
        }
    )*};
}

from_values! {
    bool: Integer(it) => Some(it != 0);
    u64: Integer(it) => it.try_into().ok();
    usize: Integer(it) => it.try_into().ok();
    Timestamp: Integer(it) => Timestamp::from_microsecond(it).ok();
    &'a str: Text(it) => Some(it);
    String: Text(it) => Some(it.to_owned());
    &'a [u8]: Blob(it) => Some(it);
    Bytes: Blob(it) => Some(Bytes::copy_from_slice(it));
    JsonText: Blob(it) => Some(JsonText::from_stored(Bytes::copy_from_slice(it)));
    Uuid: Blob(it) => Uuid::from_slice(it).ok();
}

impl<'a, T: FromValue<'a>> FromValue<'a> for Option<T> {
    fn from_value(value: Value<'a>) -> Option<Self> {
        if matches!(value, Value::Null) { Some(None) } else { T::from_value(value).map(Some) }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Row<'a>(pub &'a [Value<'a>]);

impl<'a> Row<'a> {
    pub fn get<T: FromValue<'a>>(self, column: usize) -> Result<T, Error> {
        let value = self.0.get(column).copied().and_then(T::from_value);
        value.ok_or_else(|| Error::damaged(format!("column {column} has the wrong type")))
    }

    pub fn parse<T: FromStr<Err: Display>>(self, column: usize) -> Result<T, Error> {
        self.get::<&str>(column)?.parse().map_err(Error::damaged)
    }

    /// The words of a space-separated list that are a `T`. Null is an empty list.
    pub fn known_words<T: FromStr>(self, column: usize) -> Result<Vec<T>, Error> {
        let words = self.get::<Option<&str>>(column)?.unwrap_or_default().split_ascii_whitespace();
        Ok(words.filter_map(|word| word.parse().ok()).collect())
    }
}
