//! Boots every machine into the same kernel.

use std::{future, path::Path, sync::Arc};

use firstlight_model::cmdline::TooLong;

use crate::{
    BootFile, Booter, Cmdline, CmdlineError, Linux, Plan, Query, Source, SourceError, Verdict,
};

pub struct StaticBooter(Arc<Plan>);

#[derive(Debug, thiserror::Error)]
pub enum StaticError {
    #[error("cannot use the {0}")]
    File(&'static str, #[source] SourceError),
    #[error("cannot use --cmdline")]
    Cmdline(#[from] CmdlineError),
}

impl StaticBooter {
    /// Files are paths or URLs. In `cmdline`, `{{ ID "path-or-url" }}` names one more.
    pub fn new(
        kernel: &str,
        initrds: &[String],
        cmdline: &str,
        message: &str,
    ) -> Result<Self, StaticError> {
        let file = |text: &str| Source::parse(text).map(BootFile::from);
        let initrds: Result<_, _> = initrds.iter().map(|initrd| file(initrd)).collect();
        Ok(Self(Arc::new(Plan::Linux(Linux {
            kernel: file(kernel).map_err(|error| StaticError::File("kernel", error))?,
            initrds: initrds.map_err(|error| StaticError::File("initrd", error))?,
            cmdline: Cmdline::expand(cmdline, "ID", |name| file(name).map_err(|e| e.to_string()))?,
            message: message.to_owned(),
        }))))
    }

    /// Refuses a cmdline that the kernel would cut short.
    pub fn check_cmdline_length(&self) -> Result<(), TooLong> {
        match &*self.0 {
            Plan::Linux(linux) => linux.check_cmdline_length(),
            Plan::Script(_) => Ok(()),
        }
    }

    /// The local files that it serves.
    pub fn paths(&self) -> Vec<&Path> {
        let Plan::Linux(linux) = &*self.0 else { return Vec::new() };
        let paths = linux.files().filter_map(|file| match &file.source {
            Source::Path(path) => Some(path.as_path()),
            Source::Url(_) => None,
        });
        paths.collect()
    }
}

impl Booter for StaticBooter {
    fn plan(&self, _: Query, _: &str) -> Verdict<'_, Arc<Plan>> {
        Box::pin(future::ready(Ok(Arc::clone(&self.0))))
    }

    fn admit(&self, _: Query) -> Verdict<'_, ()> {
        Box::pin(future::ready(Ok(())))
    }
}
