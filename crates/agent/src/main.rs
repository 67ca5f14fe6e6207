//! The guest agent: finds this machine's provider, and writes what it says under `/run/config`.

mod apply;
mod args;
mod discover;
mod hostname;
mod http;
mod log;
mod network;
mod providers;
mod race;
mod source;
mod tree;
mod watch;

use std::fs;

use clap::Parser;

use crate::{apply::Applier, args::Args, discover::Discovery, race::Order};

#[allow(unsafe_code)]
fn main() -> ! {
    let args = Args::parse();
    log::set_verbose(args.verbose);
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    use_built_in_resolvers();
    let status = match run(&args).inspect_err(|error| log::error(error)) {
        Ok(true) => libc::EXIT_SUCCESS,
        Ok(false) | Err(_) => libc::EXIT_FAILURE,
    };
    // `exit` would free AWS-LC's random generator, and a probe that lost the race and only now
    // starts its TLS handshake would abort the process.
    // SAFETY: the call takes no pointer, and does not return.
    unsafe { libc::_exit(status) }
}

/// Returns whether all went well.
fn run(args: &Args) -> anyhow::Result<bool> {
    let settings = http::Settings::new(args.probe_timeout, args.ca_file.as_deref())?;
    let cmdline = fs::read("/proc/cmdline").unwrap_or_default();
    let cmdline = String::from_utf8_lossy(&cmdline);
    let candidates =
        providers::select(&args.providers, args.endpoint.as_ref(), &cmdline, &settings)?;
    let mut applier = Applier::new(args)?;

    let order = if args.providers.is_empty() { Order::ByServer } else { Order::Strict };
    match discover::discover(&candidates, order, args.timeout)? {
        Discovery::Found(candidate, source) => {
            log::info(format_args!("{}: Probe succeeded", source.provider));
            let is_applied = applier.apply(&candidate, &source);
            if args.watch {
                drop(source);
                watch::watch(&candidate, &mut applier, args.interval);
            }
            Ok(is_applied)
        }
        Discovery::Nothing(reasons) => {
            reasons.iter().for_each(log::info);
            log::info("No metadata/userdata found. Bye");
            Ok(!args.required)
        }
    }
}

/// A static glibc still obeys `nsswitch.conf`, and would load the guest's name service modules,
/// which belong to another glibc. Its own two need no loading.
#[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
#[allow(unsafe_code)]
fn use_built_in_resolvers() {
    use std::ffi::{c_char, c_int};
    unsafe extern "C" {
        fn __nss_configure_lookup(database: *const c_char, services: *const c_char) -> c_int;
    }
    // SAFETY: declared in <nss.h>. Both strings are static, and no other thread has started.
    unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
}
