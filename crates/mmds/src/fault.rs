//! Why the host API refuses a call. Where Firecracker has the same fault the words are its own,
//! misspellings included, since clients match on them.

use http::{Method, StatusCode};

use crate::{VmId, state::StateError};

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("MMDS error: The MMDS data store is not initialized.")]
    NotInitialized,
    #[error("MMDS limit exceeded error: The MMDS patch request doesn't fit.")]
    TooLarge,
    #[error("MMMDS config error: The MMDS IPv4 address is not link local.")]
    NotLinkLocal,
    #[error(
        "MMMDS config error: The list of network interface IDs that allow forwarding MMDS \
         requests is empty."
    )]
    NoInterfaces,
    #[error(
        "MMMDS config error: The list of network interface IDs provided contains at least one ID \
         that does not correspond to any existing network interface."
    )]
    UnknownInterface,
    #[error("Empty {0} request.")]
    EmptyBody(Method),
    #[error("{0} request cannot have a body.")]
    UnexpectedBody(Method),
    #[error("An error occurred when deserializing the json body of a request: {0}.")]
    Json(#[from] serde_json::Error),
    #[error("The id from the path [{path}] does not match the id from the body [{body}]!")]
    IdMismatch { path: String, body: String },
    #[error("The ID cannot be empty.")]
    EmptyId,
    #[error("API Resource IDs can only contain alphanumeric characters and underscores.")]
    InvalidId,
    #[error("Invalid request method and/or path: {0} {1}.")]
    NoRoute(Method, String),
    #[error(
        "Request payload with size {size} is larger than the limit of {limit} allowed by server \
         (--http-api-max-payload-size)."
    )]
    PayloadTooLarge { size: usize, limit: usize },

    #[error("The request ended before its body did.")]
    BrokenBody,
    #[error("A VM's ID has 1 to 64 letters, digits, `-`, `_` and `.`, and starts with no `.`.")]
    InvalidVmId,
    #[error("There is no VM {0}. GET /vms lists them.")]
    NoSuchVm(VmId),
    #[error("There is no network interface {0}.")]
    NoSuchInterface(String),
    #[error("The network interface ID {0} is used twice.")]
    RepeatedId(String),
    #[error("host_dev_name {0:?} is not an interface name of 1 to 15 bytes, such as tap0.")]
    InvalidDevice(String),
    #[error("guest_mac {0}.")]
    InvalidMac(#[from] firstlight_model::MacError),
    #[error("{device} belongs to interface {interface} of VM {vm}. Delete or change that first.")]
    DeviceTaken { device: String, interface: String, vm: VmId },
    #[error("Could not attach the network interface: {0}.")]
    Tap(#[from] firstlight_tap::Error),
    #[error("Nothing was changed: {0}.")]
    State(#[from] StateError),
    #[error("Could not make a token key: {0}.")]
    Crypto(#[from] firstlight_dialects::token::CryptoError),
}

impl Fault {
    pub fn status(&self) -> StatusCode {
        match self {
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::NoSuchVm(_) | Self::NoSuchInterface(_) => StatusCode::NOT_FOUND,
            Self::State(_) | Self::Crypto(_) => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}
