//! `streams verify`.

use std::num::NonZeroUsize;

use anyhow::{Result, ensure};
use clap::Args;
use firstlight_simplestreams::{Location, Source, catalog, verify};

use super::{
    flags::SourceArgs,
    output::{count, print_lines},
};

#[derive(Args)]
pub struct Verify {
    /// How many files to check at once
    #[arg(short, long, value_name = "N", default_value = "4")]
    jobs: NonZeroUsize,
    #[command(flatten)]
    source: SourceArgs,
}

impl Verify {
    /// Prints one line for each problem, and fails if there is any.
    pub async fn run(self) -> Result<()> {
        let (source, start) = self.source.resolve()?;
        let mut roots = match (&source.location, &start) {
            (Location::Directory(directory), None) => catalog::trees(directory)
                .into_iter()
                .map(|(_, root)| Location::Directory(root))
                .collect(),
            _ => Vec::new(),
        };
        if roots.is_empty() {
            roots.push(source.location.clone());
        }
        let mut problems = 0;
        for location in roots {
            let source = Source { location, ..source.clone() };
            let report = verify(&source, start.as_ref(), self.jobs.into()).await;
            print_lines(report.problems.iter().map(ToString::to_string))?;
            tracing::info!(
                "Checked {} and {}, with {}, in {}.",
                count(report.files, "file"),
                count(report.metadata_files, "metadata file"),
                count(report.good_signatures, "good signature"),
                source.location
            );
            problems += report.problems.len();
        }
        ensure!(problems == 0, "found {}", count(problems, "problem"));
        Ok(())
    }
}
