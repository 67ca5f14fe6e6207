//! The records that every other part of Firstlight works on, and the rules that make one valid.
//!
//! Nothing here does I/O or reads a clock.

mod additions;
mod address;
mod batch;
mod boot;
mod boot_profile;
mod canonical;
pub mod cmdline;
pub mod controls;
mod error;
mod event;
mod fields;
mod form;
mod group;
mod image;
pub mod install;
mod instance;
pub mod json;
mod kinds;
mod later_profile;
mod limits;
mod mac;
pub mod network;
mod profile;
mod resource;
mod spec;
mod tap;
mod template;
pub mod text;
pub mod timeline;

pub use additions::{Additions, StoredInstance};
pub use address::{Address, AddressError};
pub use batch::{Batch, DeclaredObject, RecordError, Section};
pub use boot::{Boot, Declared};
pub use boot_profile::{BootProfile, ProfileFile};
pub use error::{FieldError, closest};
pub use event::{Event, Step, StepError};
pub use form::{InstanceForm, Status};
pub use group::{Group, GroupBoot, Selector};
pub use image::ImageQuery;
pub use instance::{Document, Instance, Key, Kind, Record, Revision};
pub use json::JsonText;
pub use kinds::{INSTANCES, KINDS, section_keys};
pub use limits::{ByteSize, Limits};
pub use mac::{Mac, MacError};
pub use profile::{PROFILE_FIELDS, Profile};
pub use resource::{
    Column, Object, Objects, Reference, Resource, ResourceKind, STATUS_KEY, StoredObject,
};
pub use spec::{
    DeclaredInstance, INSTANCE_DOCUMENTS, INSTANCE_FIELDS, InstanceDraft, InstanceSpec,
    decode_base64, instance_keys,
};
pub use tap::Tap;
pub use template::{DocumentTemplate, RenderError, Variables};
