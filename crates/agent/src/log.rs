//! Progress on stderr, one line at a time.

use std::{
    fmt::Display,
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering},
};

use firstlight_model::controls::is_control;

static VERBOSE: AtomicBool = AtomicBool::new(false);

pub fn set_verbose(verbose: bool) {
    VERBOSE.store(verbose, Ordering::Relaxed);
}

/// Text from a source may hold anything, so control characters are escaped. A console that has
/// gone away is no reason to stop configuring the machine.
pub fn info(message: impl Display) {
    let mut line = String::new();
    for character in message.to_string().chars() {
        match is_control(character) {
            true => line.extend(character.escape_default()),
            false => line.push(character),
        }
    }
    line.push('\n');
    _ = io::stderr().write_all(line.as_bytes());
}

pub fn error(message: impl Display) {
    info(format_args!("error: {message:#}"));
}

pub fn debug(message: impl Display) {
    if VERBOSE.load(Ordering::Relaxed) {
        info(message);
    }
}
