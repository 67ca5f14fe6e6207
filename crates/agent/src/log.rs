//! Progress on stderr, one line at a time.

use std::{
    fmt::Display,
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering},
};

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

/// C0 and C1 controls, Unicode's line and paragraph separators, and the characters that reorder
/// the text around them (<https://www.unicode.org/reports/tr9/#Directional_Formatting_Characters>).
pub fn is_control(character: char) -> bool {
    character.is_control()
        || matches!(
            character,
            '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
        )
}

pub fn error(message: impl Display) {
    info(format_args!("error: {message:#}"));
}

pub fn debug(message: impl Display) {
    if VERBOSE.load(Ordering::Relaxed) {
        info(message);
    }
}
