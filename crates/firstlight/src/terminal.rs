//! The only way to standard output and standard error.
//!
//! Records, files and other servers can put any character in what we print, so controls are escaped.
//! A reader that has gone, such as `head`, is no failure and stops no command: one that writes
//! finishes its work, and exits with the status of that work.

use std::{
    fmt::Display,
    io::{self, ErrorKind, IsTerminal, Write},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::{Context, ensure};
use clap::error::ContextValue;
use firstlight_model::controls::{escape, is_control};

static READER_HAS_GONE: AtomicBool = AtomicBool::new(false);

/// Standard output. Each write must hold whole characters, as those of `write!` do.
pub struct Stdout;

/// Standard error, likewise. Nothing can be done if it fails, so it never does.
pub struct Stderr;

/// Whether standard output is a pipe that has been closed. A command that only prints may then stop.
pub fn reader_has_gone() -> bool {
    READER_HAS_GONE.load(Relaxed)
}

/// Data, on standard output.
pub fn print(text: &str) -> anyhow::Result<()> {
    Stdout.write_all(text.as_bytes()).context("cannot write to standard output")
}

pub fn print_line(line: impl Display) -> anyhow::Result<()> {
    print(&format!("{line}\n"))
}

/// A line for a person, on standard error.
pub fn note(line: impl Display) {
    _ = Stderr.write_all(format!("{line}\n").as_bytes());
}

pub fn warn(message: impl Display) {
    note(format!("warning: {message}"));
}

/// For a guest's words, which may have several lines. None of them can then pose as one of ours.
pub fn indented(text: &str, margin: usize) -> String {
    text.replace('\n', &format!("\n{:margin$}", ""))
}

/// Asks on standard error, and fails unless the next line of standard input says yes.
pub fn confirm(question: &str) -> anyhow::Result<()> {
    _ = Stderr.write_all(format!("{question} [y/N] ").as_bytes());
    let mut answer = String::new();
    let length = io::stdin().read_line(&mut answer).unwrap_or(0);
    if length == 0 || !io::stdin().is_terminal() {
        note("");
    }
    ensure!(length > 0, "nobody answered, so nothing was changed; pass --yes to go ahead");
    let is_yes = ["y", "yes"].iter().any(|yes| answer.trim().eq_ignore_ascii_case(yes));
    ensure!(is_yes, "nothing was changed");
    Ok(())
}

/// Like [`note`], but on a terminal the next line takes its place.
pub fn progress(line: impl Display) {
    let end = if io::stderr().is_terminal() { '\r' } else { '\n' };
    _ = write!(io::stderr(), "{}{end}", escape(&line.to_string()));
}

/// clap repeats a bad argument as it is, and that may be a file's name that a pattern matched.
pub fn exit_with_usage(error: &clap::Error) -> ! {
    let has_controls = error.context().any(|(_, value)| match value {
        ContextValue::String(text) => text.contains(is_control),
        _ => false,
    });
    if !has_controls {
        error.exit();
    }
    note(error.to_string().trim_end());
    crate::exit(error.exit_code())
}

fn write_escaped(mut stream: impl Write, bytes: &[u8]) -> io::Result<()> {
    stream.write_all(escape(&String::from_utf8_lossy(bytes)).as_bytes())?;
    stream.flush()
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match write_escaped(io::stdout().lock(), bytes) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                READER_HAS_GONE.store(true, Relaxed)
            }
            written => written?,
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Write for Stderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        _ = write_escaped(io::stderr().lock(), bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
