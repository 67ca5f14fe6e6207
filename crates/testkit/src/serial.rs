//! A machine from power-on to power-off, as its serial console shows it.

use std::{
    io::Read,
    marker::PhantomData,
    process::{Child, Command, Stdio},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

use crate::machine::Machine;

/// Only a failing test waits this long. A first boot takes two minutes on a busy host.
const TIMEOUT: Duration = Duration::from_secs(600);

/// Ends any wait, since the machine would hang until the timeout.
const KERNEL_PANIC: &str = "Kernel panic - not syncing";

#[derive(Clone, Debug)]
pub struct Line {
    /// Without carriage returns.
    pub text: String,
    /// From power-on until its latest character came.
    pub at: Duration,
}

/// A running machine. If a test fails, this prints the console.
pub struct Boot<'a> {
    qemu: Child,
    console: Arc<(Mutex<Console>, Condvar)>,
    /// The first line that no wait has passed.
    next_line: usize,
    /// Its disks are deleted with it.
    machine: PhantomData<&'a Machine>,
}

#[derive(Default)]
struct Console {
    /// The bytes of each, and when the last of them came.
    lines: Vec<(Vec<u8>, Duration)>,
    is_closed: bool,
}

impl Boot<'_> {
    pub(crate) fn start(mut command: Command) -> Self {
        let (mut output, writer) = std::io::pipe().unwrap();
        command.stdin(Stdio::null()).stdout(writer.try_clone().unwrap()).stderr(writer);
        let started = Instant::now();
        let qemu = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let console = Arc::<(Mutex<Console>, Condvar)>::default();
        let shared = Arc::clone(&console);
        thread::spawn(move || {
            let (console, changed) = &*shared;
            let mut chunk = [0; 4096];
            while let Ok(length @ 1..) = output.read(&mut chunk) {
                console.lock().append(&chunk[..length], started.elapsed());
                changed.notify_all();
            }
            console.lock().is_closed = true;
            changed.notify_all();
        });
        Self { qemu, console, next_line: 0, machine: PhantomData }
    }

    /// The next whole line that holds `text`. Each wait starts after the line that the last one
    /// found, so a second wait for the same text finds it in the next boot.
    #[track_caller]
    pub fn wait_for(&mut self, text: &str) -> Line {
        self.wait_for_any(&[text])
    }

    /// Like [`Self::wait_for`]. With a failure's text among these, a test fails without delay.
    #[track_caller]
    pub fn wait_for_any(&mut self, texts: &[&str]) -> Line {
        self.find(texts, Console::whole_lines)
    }

    /// Like [`Self::wait_for`], for text that no line break follows, such as `login:`.
    #[track_caller]
    pub fn wait_for_prompt(&mut self, text: &str) -> Line {
        self.find(&[text], |console| console.lines.len())
    }

    /// `count` says how many of the console's lines to search.
    #[track_caller]
    fn find(&mut self, texts: &[&str], count: fn(&Console) -> usize) -> Line {
        let is_wanted = |line: &Line| texts.iter().any(|text| line.text.contains(text));
        let found = self.wait_until(|console| {
            let numbers = self.next_line..count(console);
            let mut lines = numbers.map(|number| (number, console.line(number)));
            lines.find(|(_, line)| is_wanted(line) || line.text.contains(KERNEL_PANIC))
        });
        let Some((number, line)) = found else { panic!("the machine never printed {texts:?}") };
        assert!(is_wanted(&line), "the machine did not print {texts:?} before {:?}", line.text);
        self.next_line = number + 1;
        line
    }

    #[track_caller]
    pub fn wait_for_power_off(&mut self) {
        let closed = self.wait_until(|console| console.is_closed.then_some(()));
        assert!(closed.is_some(), "the machine never powered off");
        assert!(self.qemu.wait().unwrap().success(), "QEMU failed");
    }

    /// Stops it at once. Its disks keep what the guest had sent them, and lose what it had cached.
    pub fn cut_power(self) {
        drop(self);
    }

    /// All that the serial port and QEMU itself have printed.
    pub fn console(&self) -> String {
        let console = self.console.0.lock();
        (0..console.lines.len()).map(|number| console.line(number).text + "\n").collect()
    }

    fn wait_until<T>(&self, probe: impl Fn(&Console) -> Option<T>) -> Option<T> {
        let deadline = Instant::now() + TIMEOUT;
        let (console, changed) = &*self.console;
        let mut console = console.lock();
        loop {
            let found = probe(&console);
            if found.is_some() || console.is_closed || Instant::now() >= deadline {
                return found;
            }
            changed.wait_until(&mut console, deadline);
        }
    }
}

impl Console {
    fn append(&mut self, bytes: &[u8], at: Duration) {
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            match self.lines.last_mut() {
                Some((line, time)) if !line.ends_with(b"\n") => {
                    line.extend(piece);
                    *time = at;
                }
                _ => self.lines.push((piece.to_vec(), at)),
            }
        }
    }

    fn whole_lines(&self) -> usize {
        match self.lines.last() {
            Some((line, _)) if !line.ends_with(b"\n") && !self.is_closed => self.lines.len() - 1,
            _ => self.lines.len(),
        }
    }

    fn line(&self, number: usize) -> Line {
        let (bytes, at) = &self.lines[number];
        Line { text: String::from_utf8_lossy(bytes).replace(['\r', '\n'], ""), at: *at }
    }
}

impl Drop for Boot<'_> {
    fn drop(&mut self) {
        // It may have powered off already.
        _ = self.qemu.kill();
        _ = self.qemu.wait();
        if thread::panicking() {
            // The firmware's escape sequences would clear the terminal.
            eprintln!("--- console ---\n{}", self.console().replace('\x1b', "^["));
        }
    }
}
