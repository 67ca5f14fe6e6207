//! The records that every other part of Firstlight works on, and the rules that make one valid.
//!
//! Nothing here does I/O or reads a clock.

mod address;
mod batch;
mod error;
mod form;
mod instance;
pub mod json;
mod limits;
mod mac;
pub mod network;
mod spec;
pub mod text;

pub use address::{Address, AddressError};
pub use batch::{Batch, manifest_key_error};
pub use error::{FieldError, closest};
pub use form::{InstanceForm, Status};
pub use instance::{Document, Instance, Key, Kind, Record, Revision};
pub use json::JsonText;
pub use limits::{ByteSize, Limits};
pub use mac::{Mac, MacError};
pub use spec::{INSTANCE_FIELDS, InstanceSpec, decode_base64};
