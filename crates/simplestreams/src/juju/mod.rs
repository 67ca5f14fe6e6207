//! Juju's two streams, image ids and agent binaries: its ids, file names and lookup rules.

pub mod agents;
mod coverage;
pub mod images;
pub(crate) mod mirrors;
mod release;
mod tarball;

pub use release::{Release, ReleaseError};
pub use tarball::{Agent, AgentVersion};

/// The stream that has no suffix in product ids, and that every client can see.
pub const RELEASED: &str = "released";

/// Juju's generators keep one version in each product, named after the day.
fn todays_version<'p, 'a>(
    product: &'p mut crate::Node<'a>,
    now: jiff::Timestamp,
) -> &'p mut crate::Node<'a> {
    let today = crate::format::day(now);
    // A file with a history was written by something else, and keeps it.
    if product.children.len() == 1
        && let Some((_, version)) = product.children.pop()
    {
        *product.child(&today) = version;
    }
    product.child(&today)
}
