//! The lab's narration, on standard error.

use std::{
    io::{self, IsTerminal},
    process::Command,
};

fn styled(code: u8, text: &str) -> String {
    if io::stderr().is_terminal() { format!("\x1b[{code}m{text}\x1b[0m") } else { text.into() }
}

pub fn say(text: &str) {
    eprintln!("\n{}", styled(1, &format!("# {text}")));
}

pub fn prompt(command: &str) {
    eprintln!("{}", styled(36, &format!("$ {command}")));
}

/// Shows a `firstlight` command that must succeed, and all that it prints.
#[track_caller]
pub fn show(mut firstlight: Command, words: &str) {
    prompt(&format!("firstlight {words}"));
    let status = firstlight.args(words.split(' ')).stdout(io::stderr()).status().unwrap();
    assert!(status.success(), "firstlight {words}: {status}");
}
