//! Logs go to standard error: JSON for programs, plain lines for a terminal.

use std::io::{self, IsTerminal};

use firstlight_model::controls::escape;
use tracing::Level;
use tracing_subscriber::{
    field::MakeExt, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt,
};

use crate::terminal::Stderr;

/// JSON always has the time; plain lines have it with `timestamps`.
pub fn start(debug: bool, pretty: bool, timestamps: bool) {
    // The debug logs of libraries hold URLs and headers, and so secrets.
    let ours = if debug { Level::DEBUG } else { Level::INFO };
    let filter = Targets::new().with_default(Level::WARN).with_target("firstlight", ours);
    let registry = tracing_subscriber::registry().with(filter);
    let is_terminal = io::stderr().is_terminal();
    // A full disk or a closed pipe must not become a panic.
    let layer = fmt::layer().with_target(false).log_internal_errors(false);
    if !pretty && !is_terminal {
        return registry.with(layer.with_writer(|| Stderr).json().flatten_event(true)).init();
    }
    // Each field is escaped by itself, so that our own colours pass. A line that goes on is
    // indented, and so cannot pose as another entry.
    let fields = fmt::format::debug_fn(|line, field, value| {
        let value = escape(&format!("{value:?}")).replace('\n', "\n    ");
        match field.name() {
            "message" => write!(line, "{value}"),
            name => write!(line, "{name}={value}"),
        }
    });
    let layer =
        layer.with_writer(io::stderr).with_ansi(is_terminal).fmt_fields(fields.delimited(" "));
    if timestamps {
        registry.with(layer).init();
    } else {
        registry.with(layer.without_time()).init();
    }
}
