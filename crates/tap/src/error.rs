//! Why an interface cannot be served.

use std::io;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{name} is {kind}, not a tap or a veth; name the interface that only this VM sends on")]
    NotATap { name: String, kind: String },
    #[error("{name} is an alternative name; use the interface's own name, {actual}")]
    AlternativeName { name: String, actual: String },
    #[error("cannot {step} {name}: {cause}{}", remedy(*.step, .cause))]
    Kernel { step: Step, name: String, cause: io::Error },
    #[error("cannot follow network interfaces over netlink: {0}")]
    Netlink(io::Error),
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum Step {
    #[error("look up")]
    LookUp,
    #[error("set the ingress filter of")]
    SetFilter,
    #[error("remove the ingress filter of")]
    RemoveFilter,
    #[error("open a packet socket on")]
    OpenSocket,
}

impl Step {
    pub fn on(self, name: &str) -> impl FnOnce(io::Error) -> Error {
        move |cause| Error::Kernel { step: self, name: name.to_owned(), cause }
    }
}

fn remedy(step: Step, cause: &io::Error) -> &'static str {
    match (step, cause.raw_os_error()) {
        (_, Some(libc::EPERM)) => "; run as root, or with CAP_NET_ADMIN and CAP_NET_RAW",
        (_, Some(libc::EMFILE)) => "; each interface takes one open file, so raise `ulimit -n`",
        (Step::SetFilter, Some(libc::ENOENT)) => "; load the kernel's sch_ingress and cls_bpf",
        (Step::SetFilter, Some(libc::EINVAL)) => {
            "; if another tc filter has priority 1 there, give it a later one"
        }
        (Step::OpenSocket, Some(libc::ENOPROTOOPT)) => "; this needs Linux 4.20 or later",
        _ => "",
    }
}
