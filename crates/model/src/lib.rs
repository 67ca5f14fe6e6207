//! The records that every other part of Firstlight works on, and the rules that make one valid.
//!
//! Nothing here does I/O or reads a clock.

mod address;
mod batch;
mod boot;
mod canonical;
pub mod cmdline;
pub mod controls;
mod error;
mod event;
mod fields;
mod form;
mod image;
pub mod install;
mod instance;
pub mod json;
mod later_profile;
mod limits;
mod mac;
pub mod network;
mod profile;
mod spec;
mod tap;
pub mod text;
pub mod timeline;

pub use address::{Address, AddressError};
pub use batch::{Batch, RecordError, Section};
pub use boot::{Boot, Declared};
pub use error::{FieldError, closest};
pub use event::{Event, Step, StepError};
pub use form::{InstanceForm, Status};
pub use image::ImageQuery;
pub use instance::{Document, Instance, Key, Kind, Record, Revision};
pub use json::JsonText;
pub use limits::{ByteSize, Limits};
pub use mac::{Mac, MacError};
pub use profile::{PROFILE_FIELDS, Profile};
pub use spec::{INSTANCE_FIELDS, InstanceDraft, InstanceSpec, decode_base64};
pub use tap::Tap;
