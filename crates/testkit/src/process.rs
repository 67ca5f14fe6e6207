//! Child processes, and the files that they need.

use std::{
    env,
    fs::{self, File},
    io::{BufRead, BufReader},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};

/// Only a failing test waits this long, so it is set for a very busy machine.
const PATIENCE: Duration = Duration::from_secs(90);

/// A running program, killed when dropped.
pub struct Process {
    child: Child,
    output: Arc<Mutex<String>>,
    reader: Option<JoinHandle<()>>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let (pipe, writer) = std::io::pipe().unwrap();
        command.stdin(Stdio::null()).stdout(writer.try_clone().unwrap()).stderr(writer);
        let child = command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        // The command holds its ends of the pipe open until they are replaced.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let output = Arc::<Mutex<String>>::default();
        let shared = output.clone();
        let reader = thread::spawn(move || {
            for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
                *shared.lock() += &(String::from_utf8_lossy(&line) + "\n");
            }
        });
        Self { child, output, reader: Some(reader) }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Standard output and standard error so far.
    pub fn output(&self) -> String {
        self.output.lock().clone()
    }

    /// Waits for a line that holds `text`, and returns it.
    #[track_caller]
    pub fn wait_for(&self, text: &str) -> String {
        eventually(text, || {
            let has_ended = self.reader.as_ref().is_none_or(JoinHandle::is_finished);
            let line = self.output().lines().find(|line| line.contains(text)).map(str::to_owned);
            assert!(line.is_some() || !has_ended, "the program ended without printing {text:?}");
            line
        })
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Waits until the program has ended and all of its output is in.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        let status = eventually("the program's end", || self.child.try_wait().unwrap());
        self.reader.take().into_iter().for_each(|reader| reader.join().unwrap());
        status
    }

    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            eprintln!("--- output of process {} ---\n{}", self.id(), self.output());
        }
    }
}

/// Polls until `probe` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success(), "{command:?}: {}\n{stdout}\n{stderr}", output.status);
    stdout.into_owned()
}

/// Like [`run`], for a Bash script that stops at its first error.
#[track_caller]
pub fn sh(script: &str) -> String {
    run(Command::new("bash").args(["-euo", "pipefail", "-c", script]))
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).unwrap()
}

/// One of the workspace's programs, as built beside the running test.
pub fn binary(name: &str) -> PathBuf {
    let test = env::current_exe().unwrap();
    let found = test.ancestors().map(|directory| directory.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; test with --workspace"))
}

/// A directory under `target/` that `fill` fills once, however many tests ask at the same time.
/// Ask before entering [`crate::sealed`] if filling it needs the network.
pub fn cached(name: &str, fill: impl FnOnce(&Path)) -> PathBuf {
    let directory = repository().join("target/fixtures").join(name);
    fs::create_dir_all(directory.parent().unwrap()).unwrap();
    let lock = File::create(directory.with_added_extension("lock")).unwrap();
    lock.lock().unwrap();
    let done = directory.with_added_extension("done");
    if !done.exists() {
        // What an interrupted run left, if anything.
        _ = fs::remove_dir_all(&directory);
        fs::create_dir(&directory).unwrap();
        fill(&directory);
        File::create(done).unwrap();
    }
    directory
}
