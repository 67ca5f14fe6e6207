//! The routes that guests call.

mod call;
mod dispatch;
mod gce;
mod identity;
mod installers;
mod pages;
mod report_body;
mod route;
mod session;
mod timeline;
mod wrong_path;

pub(crate) use call::{Call, Client};
pub(crate) use route::{GuestRoute, split_ticket};
pub(crate) use wrong_path::note_wrong_path;
