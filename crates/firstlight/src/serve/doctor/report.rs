//! The findings, one to a line.

use std::fmt::Display;

use anyhow::bail;

use crate::terminal::print_line;

#[derive(Default)]
pub struct Report {
    lines: Vec<String>,
    faults: usize,
}

impl Report {
    pub fn ok(&mut self, area: &str, text: impl Display) {
        self.add("ok", area, text);
    }

    /// For what may be meant. `text` ends with the cure.
    pub fn warn(&mut self, area: &str, text: impl Display) {
        self.add("warning", area, text);
    }

    /// For what stops the server or a boot. `text` ends with the cure.
    pub fn fault(&mut self, area: &str, text: impl Display) {
        self.faults += 1;
        self.add("FAULT", area, text);
    }

    /// Notes a result either way, and passes a good one on.
    pub fn check<T>(
        &mut self,
        area: &str,
        result: anyhow::Result<T>,
        describe: impl FnOnce(&T) -> String,
    ) -> Option<T> {
        match &result {
            Ok(value) => self.ok(area, describe(value)),
            Err(error) => self.fault(area, format!("{error:#}")),
        }
        result.ok()
    }

    pub fn has_faults(&self) -> bool {
        self.faults > 0
    }

    pub fn append(&mut self, other: Self) {
        self.lines.extend(other.lines);
        self.faults += other.faults;
    }

    /// Fails if there was a fault.
    pub fn print(self) -> anyhow::Result<()> {
        let printed = self.lines.iter().try_for_each(print_line);
        match self.faults {
            0 => printed,
            1 => bail!("found 1 fault"),
            faults => bail!("found {faults} faults"),
        }
    }

    fn add(&mut self, verdict: &str, area: &str, text: impl Display) {
        self.lines.push(format!("{verdict:8} {area:9} {text}").replace(char::is_control, " "));
    }
}
