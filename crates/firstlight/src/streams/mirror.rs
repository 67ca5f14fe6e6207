//! `streams mirror`, which takes sstream-mirror's arguments.

use std::{
    collections::HashMap,
    io::{self, IsTerminal},
    num::NonZeroUsize,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
};

use anyhow::Result;
use clap::Args;
use firstlight_simplestreams::{
    Filter, Location, TreePath,
    mirror::{self, Changes, Download, Options, Progress, Selection},
};
use indicatif::{HumanBytes, MultiProgress, ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::{
    flags::{SignFlags, SourceArgs},
    output::{count, print_lines, warn_if_unsigned},
};

#[derive(Args)]
pub struct Mirror {
    /// Hold only the newest N versions of each product that match
    #[arg(long, value_name = "N")]
    max: Option<NonZeroUsize>,
    /// Keep versions that have left the source, up to --max
    #[arg(long)]
    keep: bool,
    /// Remove whatever DIR lists that this run does not select
    #[arg(long)]
    prune: bool,
    /// Print what would be fetched (+) and removed (-), and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Write only metadata
    #[arg(long)]
    no_item_download: bool,
    /// Another root to try for a file that the source fails to give
    #[arg(long = "mirror", value_name = "URL")]
    fallbacks: Vec<Location>,
    /// How many files to fetch at once
    #[arg(short, long, value_name = "N", default_value = "4")]
    jobs: NonZeroUsize,
    /// Report each file, when there is no terminal to draw progress bars on
    #[arg(long)]
    progress: bool,
    #[command(flatten)]
    source: SourceArgs,
    /// The mirror
    #[arg(value_name = "DIR", help_heading = None)]
    directory: PathBuf,
    /// KEY=VALUE, KEY!=VALUE, KEY~REGEX or KEY!~REGEX; all must hold
    #[arg(value_name = "FILTER", help_heading = None)]
    filters: Vec<Filter>,
    #[command(flatten)]
    sign: SignFlags,
}

impl Mirror {
    pub async fn run(self) -> Result<()> {
        let (source, start) = self.source.resolve()?;
        let signer = self.sign.signer()?;
        let Self { filters, keep, prune, directory, .. } = self;
        let options = Options {
            start,
            selection: Selection { filters, max: self.max.map(Into::into), keep, prune },
            fallbacks: self.fallbacks,
            download_items: !self.no_item_download,
            jobs: self.jobs.into(),
        };
        if self.dry_run {
            let changes = mirror::Mirror::preview(&source, &directory, &options).await?;
            print_lines(listing(&changes))?;
            tracing::info!("Would fetch {} and remove {}.", fetched(&changes), removed(&changes));
            return Ok(());
        }

        let mut plan = mirror::Mirror::plan(&source, &directory, &options).await?;
        let changes = plan.changes.clone();
        let progress: Arc<dyn Progress> = match (io::stderr().is_terminal(), self.progress) {
            (true, _) => Arc::new(Bars::new(&changes)),
            (false, true) => Arc::new(Lines),
            (false, false) => Arc::new(()),
        };
        let outcome = plan.apply(signer.as_ref(), progress).await?;
        tracing::info!("Fetched {} and removed {}.", fetched(&changes), removed(&changes));
        if changes.loses_signature && signer.is_none() {
            tracing::warn!(
                "the source's signatures do not cover this mirror, whose list differs; \
                 give --sign-key to sign it with a key of your own"
            );
        } else {
            warn_if_unsigned(&outcome, &directory);
        }
        Ok(())
    }
}

fn size(download: &Download) -> u64 {
    download.expected.size.unwrap_or(0)
}

fn listing(changes: &Changes) -> impl Iterator<Item = String> {
    let downloads = changes.downloads.iter().map(|download| ('+', &download.path, size(download)));
    let removals = changes.removals.iter().map(|(path, size)| ('-', path, *size));
    downloads
        .chain(removals)
        .map(|(sign, path, size)| format!("{sign} {path} ({})", HumanBytes(size)))
}

fn total(sizes: impl ExactSizeIterator<Item = u64>) -> String {
    let files = count(sizes.len(), "file");
    format!("{files} ({})", HumanBytes(sizes.fold(0, u64::saturating_add)))
}

fn fetched(changes: &Changes) -> String {
    total(changes.downloads.iter().map(size))
}

fn removed(changes: &Changes) -> String {
    total(changes.removals.iter().map(|(_, size)| *size))
}

struct Lines;

impl Progress for Lines {
    fn finish(&self, download: &Download) {
        tracing::info!("fetched {} ({})", download.path, HumanBytes(size(download)));
    }
}

/// One bar for each download under way, above one for them all.
struct Bars {
    screen: MultiProgress,
    total: ProgressBar,
    running: Mutex<HashMap<TreePath, ProgressBar>>,
}

impl Bars {
    fn new(changes: &Changes) -> Self {
        let screen = MultiProgress::new();
        let length = changes.downloads.iter().map(size).fold(0, u64::saturating_add);
        let total = screen.add(bar(length, "{bytes_per_sec}, {eta} left"));
        Self { screen, total, running: Mutex::default() }
    }
}

fn bar(length: u64, label: &str) -> ProgressBar {
    let template = format!("{{bar:24}} {{bytes:>11}} of {{total_bytes:11}} {label}");
    let style = ProgressStyle::with_template(&template).expect("a valid template");
    ProgressBar::with_draw_target(Some(length), ProgressDrawTarget::hidden()).with_style(style)
}

impl Progress for Bars {
    fn advance(&self, download: &Download, bytes_held: u64) {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        let own = running.entry(download.path.clone()).or_insert_with(|| {
            // The source chose this name, and the bars write straight to the terminal.
            let name = download.path.as_str().escape_debug().to_string();
            let own = bar(size(download), "{wide_msg}").with_message(name);
            self.screen.insert_before(&self.total, own)
        });
        // A download that starts over goes backwards.
        self.total.set_position(self.total.position() - own.position() + bytes_held);
        own.set_position(bytes_held);
    }

    fn finish(&self, download: &Download) {
        self.running.lock().unwrap_or_else(PoisonError::into_inner).remove(&download.path);
    }
}
