//! Logs go to standard error: JSON for programs, plain lines for a terminal.

use std::io::{self, IsTerminal};

use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

/// JSON always has the time; plain lines have it with `timestamps`.
pub fn start(debug: bool, pretty: bool, timestamps: bool) {
    // The debug logs of libraries hold URLs and headers, and so secrets.
    let ours = if debug { Level::DEBUG } else { Level::INFO };
    let filter = Targets::new().with_default(Level::WARN).with_target("firstlight", ours);
    let registry = tracing_subscriber::registry().with(filter);
    let is_terminal = io::stderr().is_terminal();
    // A full disk or a closed pipe must not become a panic.
    let layer = fmt::layer().with_writer(io::stderr).with_target(false).log_internal_errors(false);
    match (pretty || is_terminal, timestamps) {
        (true, true) => registry.with(layer.with_ansi(is_terminal)).init(),
        (true, false) => registry.with(layer.with_ansi(is_terminal).without_time()).init(),
        (false, _) => registry.with(layer.json().flatten_event(true)).init(),
    }
}
