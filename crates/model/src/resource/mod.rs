//! Named things that operators declare beside their instances, such as profiles and groups.
//!
//! A kind implements [`Resource`], and is listed in [`crate::KINDS`]. That table drives its routes,
//! its section of a manifest, export, diff and the commands. The store keeps every kind in one
//! table, and all of them in memory.

mod objects;
mod reading;

use std::{any::Any, fmt, sync::Arc};

pub use objects::{Objects, StoredObject};
pub(crate) use reading::from_value;
use serde::Serialize;
use serde_json::{Value, json};

use crate::{FieldError, Limits, fields::Fields};

/// The key under which a server prints what it knows of a record. It is no part of the record.
pub const STATUS_KEY: &str = "status";

/// A heading of `firstlight get`, and how its cell follows from a resource's JSON.
pub type Column = (&'static str, fn(&Value) -> Option<String>);

/// One kind of named thing.
pub trait Resource: Serialize + Any + Send + Sync + Sized {
    /// Stored in the database, so never to be changed.
    const SINGULAR: &'static str;
    /// Its section of a manifest, and its route under `/admin/v1`.
    const PLURAL: &'static str;
    /// In the order in which they are written out.
    const KEYS: &'static [&'static str];
    /// The keys that a manifest may give as `KEY_file`. `*` is any name. They may hold secrets, so
    /// a diff says only that they changed.
    const DOCUMENTS: &'static [&'static str];
    const COLUMNS: &'static [Column];

    /// Checks only the shape, so that a stricter release still opens what an earlier one stored.
    fn parse(value: &Value) -> Result<Self, FieldError>;

    /// The checks for one that comes from outside.
    fn validate(&self, limits: &Limits) -> Result<(), FieldError>;

    fn name(&self) -> &str;

    /// What must exist for as long as this does.
    fn references(&self) -> Vec<Reference> {
        Vec::new()
    }

    /// Its JSON Schema.
    fn schema() -> Value;

    /// Reads what this release knows of a stored one. If a known key has a value of a new shape,
    /// the result has only its name. `None` if nothing of this kind can have `name`.
    fn from_any_release(name: &str, stored: &Value) -> Option<Self> {
        let mut known = stored.as_object().cloned().unwrap_or_default();
        known.retain(|key, _| Self::KEYS.contains(&key.as_str()));
        known.insert("name".into(), name.into());
        Self::parse(&known.into()).or_else(|_| Self::parse(&json!({"name": name}))).ok()
    }
}

/// A field that names another resource.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reference {
    pub field: String,
    /// The [`Resource::SINGULAR`] of what it names.
    pub kind: &'static str,
    pub name: String,
}

impl Reference {
    pub fn to<R: Resource>(field: impl Into<String>, name: &str) -> Self {
        Self { field: field.into(), kind: R::SINGULAR, name: name.to_owned() }
    }
}

/// A [`Resource`] as a value, for code that handles every kind alike.
#[non_exhaustive]
pub struct ResourceKind {
    pub singular: &'static str,
    pub plural: &'static str,
    pub keys: &'static [&'static str],
    pub documents: &'static [&'static str],
    pub columns: &'static [Column],
    pub schema: fn() -> Value,
    read: fn(&'static Self, &Value, &Limits) -> Result<Object, FieldError>,
    restore: fn(&'static Self, &str, &Value) -> Option<Object>,
}

impl ResourceKind {
    pub(crate) const fn of<R: Resource>() -> Self {
        Self {
            singular: R::SINGULAR,
            plural: R::PLURAL,
            keys: R::KEYS,
            documents: R::DOCUMENTS,
            columns: R::COLUMNS,
            schema: R::schema,
            read: |kind, value, limits| {
                Fields::of(value, R::KEYS)?;
                let resource = R::parse(value)?;
                resource.validate(limits)?;
                Ok(Object::new(kind, resource))
            },
            restore: |kind, name, stored| {
                R::from_any_release(name, stored).map(|resource| Object::new(kind, resource))
            },
        }
    }

    /// Reads and validates one from outside. Its [`STATUS_KEY`] is passed over.
    pub fn read(&'static self, value: &Value, limits: &Limits) -> Result<Object, FieldError> {
        let Some(fields) = value.as_object().filter(|it| it.contains_key(STATUS_KEY)) else {
            return (self.read)(self, value, limits);
        };
        let mut fields = fields.clone();
        fields.remove(STATUS_KEY);
        (self.read)(self, &fields.into(), limits)
    }

    /// See [`Resource::from_any_release`].
    pub fn restore(&'static self, name: &str, stored: &Value) -> Option<Object> {
        (self.restore)(self, name, stored)
    }
}

/// A resource of any kind. It is cheap to clone.
#[derive(Clone)]
pub struct Object(Arc<Parts>);

struct Parts {
    kind: &'static ResourceKind,
    name: String,
    body: Value,
    references: Vec<Reference>,
    resource: Box<dyn Any + Send + Sync>,
}

impl Object {
    pub(crate) fn new<R: Resource>(kind: &'static ResourceKind, resource: R) -> Self {
        Self(Arc::new(Parts {
            kind,
            name: resource.name().to_owned(),
            // Only a map whose keys are not text could fail, and no resource has one.
            body: serde_json::to_value(&resource).unwrap_or_default(),
            references: resource.references(),
            resource: Box::new(resource),
        }))
    }

    pub fn kind(&self) -> &'static ResourceKind {
        self.0.kind
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// As a manifest has it. Equal resources have equal bodies.
    pub fn body(&self) -> &Value {
        &self.0.body
    }

    pub fn references(&self) -> &[Reference] {
        &self.0.references
    }

    /// `None` if it is of another kind.
    pub fn downcast<R: Resource>(&self) -> Option<&R> {
        self.0.resource.downcast_ref()
    }
}

/// As in `group web`.
impl fmt::Display for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.kind().singular, self.name())
    }
}

/// Leaves the body out, since it may hold secrets.
impl fmt::Debug for Object {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
