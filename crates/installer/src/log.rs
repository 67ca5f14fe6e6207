//! The installer's words: shown on every console, and kept until they are sent to the server.

use std::{
    collections::VecDeque,
    fmt::Display,
    fs::{self, File, OpenOptions},
    io::{self, ErrorKind, Write},
    os::unix::fs::OpenOptionsExt,
    sync::Arc,
    thread,
    time::Duration,
};

use firstlight_model::install::MAX_LOG_SIZE;
use parking_lot::Mutex;

const MAX_LINE_SIZE: usize = 2048;
const MAX_UNSENT_LINES: usize = 1000;
/// A console that takes nothing for this many pauses, as with flow control and no cable, loses the
/// line.
const CONSOLE_TRIES: u32 = 20;
const CONSOLE_PAUSE: Duration = Duration::from_millis(50);

#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    consoles: Vec<Box<dyn Write + Send>>,
    unsent: VecDeque<String>,
}

impl Log {
    /// `/dev/console` is only the last console that the cmdline names. This takes them all, and the
    /// screen even if it is not named.
    pub fn to_consoles() -> Self {
        let active = fs::read_to_string("/sys/class/tty/console/active").unwrap_or_default();
        let mut names: Vec<&str> = active.split_whitespace().collect();
        let is_screen = |name: &&str| name.trim_end_matches(|c: char| c.is_ascii_digit()) == "tty";
        if !names.iter().any(is_screen) {
            names.push("tty0");
        }
        let mut consoles: Vec<Box<dyn Write + Send>> = Vec::new();
        for console in names.into_iter().flat_map(open_console) {
            consoles.push(Box::new(console));
        }
        if consoles.is_empty() {
            consoles.push(Box::new(io::stderr()));
        }
        Self(Arc::new(Mutex::new(State { consoles, unsent: VecDeque::new() })))
    }

    pub fn line(&self, text: impl Display) {
        let mut state = self.0.lock();
        for line in text.to_string().lines().map(printable) {
            state.show(&line);
            if state.unsent.len() == MAX_UNSENT_LINES {
                state.unsent.pop_front();
            }
            state.unsent.push_back(line);
        }
    }

    pub fn warn(&self, text: impl Display) {
        self.line(format!("warning: {text}"));
    }

    /// For what the server learns from reports.
    pub fn console_only(&self, line: &str) {
        self.0.lock().show(&printable(line));
    }

    /// The oldest lines that have not been taken, as many as fit one request.
    pub fn take_batch(&self) -> String {
        let unsent = &mut self.0.lock().unsent;
        let mut batch = String::new();
        while let Some(line) = unsent.pop_front_if(|line| batch.len() + line.len() < MAX_LOG_SIZE) {
            batch.push_str(&line);
            batch.push('\n');
        }
        batch
    }
}

impl State {
    fn show(&mut self, line: &str) {
        let line = format!("firstlight: {line}\n");
        for console in &mut self.consoles {
            write_or_drop(console, line.as_bytes());
        }
    }
}

fn open_console(name: &str) -> io::Result<File> {
    let flags = libc::O_NOCTTY | libc::O_NONBLOCK;
    OpenOptions::new().write(true).custom_flags(flags).open(format!("/dev/{name}"))
}

fn write_or_drop(console: &mut impl Write, mut bytes: &[u8]) {
    for _ in 0..CONSOLE_TRIES {
        match console.write(bytes) {
            Ok(count) if count == bytes.len() => return,
            Ok(count) => bytes = &bytes[count..],
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(_) => return,
        }
        thread::sleep(CONSOLE_PAUSE);
    }
}

/// A disk's label or a server's message could otherwise drive the terminal.
fn printable(line: &str) -> String {
    line[..line.floor_char_boundary(MAX_LINE_SIZE)].replace(char::is_control, "?")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_cannot_drive_a_terminal() {
        let log = Log::default();
        log.line("one\x1b[2J\ntwo");
        assert_eq!(log.take_batch(), "one?[2J\ntwo\n");
        assert_eq!(log.take_batch(), "");
    }

    #[test]
    fn batches_are_whole_lines_within_the_limit_and_the_oldest_lines_give_way() {
        let log = Log::default();
        for number in 0..MAX_UNSENT_LINES + 5 {
            log.line(format!("{number} {}", "é".repeat(MAX_LOG_SIZE)));
        }
        let batch = log.take_batch();
        assert!(batch.starts_with("5 é") && batch.ends_with("é\n"));
        assert!((MAX_LOG_SIZE / 2..=MAX_LOG_SIZE).contains(&batch.len()));
    }
}
