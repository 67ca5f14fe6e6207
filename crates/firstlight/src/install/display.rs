//! Shows each step once, and a bar for one that counts bytes. All of it goes to standard error.

use std::{
    collections::HashMap,
    io::{self, IsTerminal},
    time::{Duration, Instant},
};

use firstlight_model::controls::escape;
use indicatif::{HumanBytes, MultiProgress, ProgressBar, ProgressStyle};

use crate::terminal::{indented, note};

/// More would not fit on a terminal.
const MAX_BARS: usize = 16;
/// Between lines that stand in for a bar, in a pipe or a file.
const LINE_INTERVAL: Duration = Duration::from_secs(5);
const TIME_WIDTH: usize = 7;

/// What something is doing now.
#[derive(Clone, Default, PartialEq)]
pub struct Sign {
    pub message: String,
    pub bytes_done: Option<u64>,
    pub bytes_total: Option<u64>,
}

pub struct Display {
    started: Instant,
    bars: MultiProgress,
    styles: [ProgressStyle; 2],
    /// By the name of the machine, which is empty for the server's own work.
    rows: HashMap<String, Row>,
}

struct Row {
    message: String,
    bar: Option<ProgressBar>,
    last_line: Instant,
}

impl Display {
    pub fn new() -> anyhow::Result<Self> {
        let with_total = "       {prefix}{bar:24} {bytes} of {total_bytes}, {bytes_per_sec}";
        let without = "       {prefix}{bytes}, {bytes_per_sec}";
        Ok(Self {
            started: Instant::now(),
            bars: MultiProgress::new(),
            styles: [
                ProgressStyle::with_template(with_total)?,
                ProgressStyle::with_template(without)?,
            ],
            rows: HashMap::new(),
        })
    }

    pub fn line(&self, name: &str, text: &str) {
        let seconds = self.started.elapsed().as_secs();
        let time = format!("{}:{:02}", seconds / 60, seconds % 60);
        let line = format!("{time:>5}  {}{}", prefix(name), indented(text, TIME_WIDTH + 2));
        self.bars.suspend(|| note(line));
    }

    pub fn show(&mut self, name: &str, sign: Sign) {
        let Sign { message, bytes_done, bytes_total } = sign;
        if self.rows.get(name).is_none_or(|row| row.message != message) {
            self.clear(name);
            if !message.is_empty() {
                self.line(name, &message);
            }
            self.rows
                .insert(name.to_owned(), Row { message, bar: None, last_line: Instant::now() });
        }
        let Some(done) = bytes_done else { return };
        if io::stderr().is_terminal() {
            return self.move_bar(name, done, bytes_total);
        }
        let is_due = |row: &&mut Row| row.last_line.elapsed() >= LINE_INTERVAL;
        if let Some(row) = self.rows.get_mut(name).filter(is_due) {
            row.last_line = Instant::now();
            let total = bytes_total.map(|total| format!(" of {}", HumanBytes(total)));
            let text =
                format!("{}: {}{}", row.message, HumanBytes(done), total.unwrap_or_default());
            self.line(name, &text);
        }
    }

    /// Takes its bar away.
    pub fn clear(&mut self, name: &str) {
        if let Some(bar) = self.rows.get_mut(name).and_then(|row| row.bar.take()) {
            bar.finish_and_clear();
            self.bars.remove(&bar);
        }
    }

    fn move_bar(&mut self, name: &str, done: u64, total: Option<u64>) {
        let has_room = self.rows.values().filter(|row| row.bar.is_some()).count() < MAX_BARS;
        let Some(row) = self.rows.get_mut(name).filter(|row| has_room || row.bar.is_some()) else {
            return;
        };
        let [with_total, without] = &self.styles;
        let bar = row.bar.get_or_insert_with(|| {
            let style = if total.is_some() { with_total } else { without };
            let bar = ProgressBar::no_length().with_style(style.clone());
            self.bars.add(bar.with_prefix(escape(&prefix(name)).into_owned()))
        });
        total.iter().for_each(|total| bar.set_length(*total));
        bar.set_position(done);
    }
}

fn prefix(name: &str) -> String {
    if name.is_empty() { String::new() } else { format!("{name}: ") }
}
