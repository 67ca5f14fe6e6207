//! Data on standard output, and plain lines for a person on standard error.

use std::{fmt, fs::File, path::Path, sync::Arc};

use anyhow::{Context, Result};
use firstlight_simplestreams::Outcome;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer, writer::BoxMakeWriter},
    layer::SubscriberExt,
    registry::LookupSpan,
    util::SubscriberInitExt,
};

use crate::terminal::Stderr;
pub use crate::terminal::print;

pub fn start_log(verbose: bool, file: Option<&Path>) -> Result<()> {
    let writer = match file {
        Some(path) => {
            let file =
                File::create(path).with_context(|| format!("cannot write {}", path.display()))?;
            BoxMakeWriter::new(Arc::new(file))
        }
        None => BoxMakeWriter::new(|| Stderr),
    };
    let ours =
        Targets::new().with_target("firstlight", if verbose { Level::DEBUG } else { Level::INFO });
    let layer = tracing_subscriber::fmt::layer().with_writer(writer).log_internal_errors(false);
    tracing_subscriber::registry().with(ours).with(layer.event_format(PlainLine)).init();
    Ok(())
}

struct PlainLine;

impl<S, N> FormatEvent<S, N> for PlainLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<S, N>,
        mut line: Writer,
        event: &Event,
    ) -> fmt::Result {
        if *event.metadata().level() == Level::WARN {
            write!(line, "warning: ")?;
        }
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

pub fn print_lines(lines: impl IntoIterator<Item = String>) -> Result<()> {
    print(&lines.into_iter().map(|line| line + "\n").collect::<String>())
}

pub fn warn_if_unsigned(outcome: &Outcome, root: &Path) {
    if outcome.signatures_withdrawn {
        let root = root.display();
        tracing::warn!(
            "the signatures in {root} no longer held, and were removed; run \
             `firstlight streams sign -d {root} -k KEY`, or give --sign-key next time"
        );
    }
}

/// Such as `1 file` and `2 files`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
