//! Real guests: Debian's cloud kernel and a busybox initrd, under QEMU's emulator.
//!
//! ```no_run
//! use firstlight_testkit::qemu::{Guest, Linux};
//!
//! let linux = Linux::fetch(); // May download, so it comes before the test's namespace.
//! let initrd = linux.initrd("cat /greeting").file("greeting", "hello\n").build();
//! let guest = Guest::boot(&linux, initrd.path(), "", &["-nic", "none"]);
//! guest.wait_for("hello");
//! ```

use std::{
    collections::BTreeSet,
    fs::{self, Permissions},
    io::{Read, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Child, ChildStdin, Command, Stdio},
    sync::{Arc, OnceLock},
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tempfile::{NamedTempFile, TempDir};

use crate::{cached, run};

const KERNEL_PACKAGE: &str = "linux-image-cloud-amd64";

/// An emulated netboot takes half a minute on an idle machine.
const PATIENCE: Duration = Duration::from_secs(400);

/// Loaded in every guest. [`Initrd::modules`] adds others.
const VIRTIO_MODULES: [&str; 3] = ["virtio_pci", "virtio_net", "virtio_blk"];

/// Kernel arguments that put the console on the serial port, and end QEMU on a panic.
pub const CONSOLE_ARGS: &str = "console=ttyS0 quiet panic=-1";

/// Debian's cloud kernel, its modules and a static busybox, unpacked under `target/`.
#[derive(Clone, Debug)]
pub struct Linux {
    root: PathBuf,
    version: String,
}

impl Linux {
    /// Downloads the packages on first use. Nothing is installed on the host.
    pub fn fetch() -> Self {
        static ROOT: OnceLock<PathBuf> = OnceLock::new();
        let root = ROOT.get_or_init(|| cached("guest-linux", unpack_packages)).join("root");
        Self { version: kernel_version(&root), root }
    }

    pub fn kernel(&self) -> PathBuf {
        self.root.join(format!("boot/vmlinuz-{}", self.version))
    }

    /// An initrd that mounts `/proc`, `/sys` and `/dev`, loads its modules, runs `script` with
    /// every busybox command at hand, and powers off.
    pub fn initrd(&self, script: &str) -> Initrd<'_> {
        let tree = TempDir::new().expect("a temporary directory");
        Initrd { linux: self, tree, script: script.to_owned(), modules: Vec::new() }
            .modules(&VIRTIO_MODULES)
            .copy("bin/busybox", busybox(&self.root))
    }
}

fn unpack_packages(scratch: &Path) {
    let depends = run(Command::new("apt-cache").args(["depends", KERNEL_PACKAGE]));
    let kernel = depends.lines().find_map(|line| {
        line.trim().strip_prefix("Depends: ").filter(|name| name.starts_with("linux-image-"))
    });
    let kernel = kernel.unwrap_or_else(|| panic!("apt lacks {KERNEL_PACKAGE}; run apt-get update"));
    run(Command::new("apt-get").args(["download", kernel, "busybox-static"]).current_dir(scratch));
    let unpack = r#"for deb in *.deb; do dpkg-deb -x "$deb" root; rm "$deb"; done"#;
    run(Command::new("sh").args(["-ec", unpack]).current_dir(scratch));
    let root = scratch.join("root");
    if !root.join("lib").exists() {
        // From Debian 13 on, packages put everything under /usr.
        std::os::unix::fs::symlink("usr/lib", root.join("lib")).expect("the tree is writable");
    }
    run(Command::new(busybox(&root)).args(["depmod", "-b"]).arg(&root).arg(kernel_version(&root)));
}

fn busybox(root: &Path) -> PathBuf {
    let mut places = ["bin/busybox", "usr/bin/busybox"].into_iter().map(|path| root.join(path));
    places.find(|path| path.exists()).expect("busybox-static holds busybox")
}

fn kernel_version(root: &Path) -> String {
    let mut versions = fs::read_dir(root.join("lib/modules")).into_iter().flatten().flatten();
    let version = versions.next().expect("the kernel package holds modules");
    version.file_name().to_string_lossy().into_owned()
}

#[must_use]
pub struct Initrd<'a> {
    linux: &'a Linux,
    tree: TempDir,
    script: String,
    modules: Vec<String>,
}

impl Initrd<'_> {
    /// Modules to load before the script, such as `isofs`, with all that they depend on.
    pub fn modules(mut self, names: &[&str]) -> Self {
        self.modules.extend(names.iter().map(|name| name.replace('-', "_")));
        self
    }

    /// Adds an executable file at `path`, from the guest's root.
    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.tree.path().join(path.trim_start_matches('/'));
        fs::create_dir_all(path.parent().expect("a file has a directory"))
            .and_then(|()| fs::write(&path, content))
            .and_then(|()| fs::set_permissions(&path, Permissions::from_mode(0o755)))
            .unwrap_or_else(|error| panic!("cannot write {}: {error}", path.display()));
        self
    }

    /// Adds a copy of the host's file `source` at `path`.
    pub fn copy(self, path: &str, source: impl AsRef<Path>) -> Self {
        let source = source.as_ref();
        let content = fs::read(source)
            .unwrap_or_else(|error| panic!("cannot read {}: {error}", source.display()));
        self.file(path, content)
    }

    /// The archive, which is deleted when dropped.
    pub fn build(mut self) -> NamedTempFile {
        let root = &self.linux.root;
        let directory = format!("lib/modules/{}", self.linux.version);
        for file in self.module_files(&root.join(&directory)) {
            let path = format!("{directory}/{file}");
            self = self.copy(&path, root.join(&path));
        }
        let init = format!(
            "#!/bin/busybox sh\n\
             /bin/busybox mkdir -p /proc /sys /dev /tmp /run /mnt /etc\n\
             /bin/busybox --install -s /bin\n\
             export PATH=/bin:/usr/bin\n\
             mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev\n\
             modprobe -a {}\n\
             sh /script\n\
             poweroff -f\n",
            self.modules.join(" ")
        );
        let script = self.script.clone();
        self = self.file("init", init).file("script", script);
        let archive = NamedTempFile::new().expect("a temporary file");
        run(Command::new("sh")
            .args(["-ec", r#"find . | "$0" cpio -o -H newc -R 0:0 >"$1""#])
            .args([&busybox(root), archive.path()])
            .current_dir(self.tree.path()));
        archive
    }

    /// `modules.dep`, and the files that it lists for the wanted modules.
    fn module_files(&self, directory: &Path) -> BTreeSet<String> {
        let table = fs::read_to_string(directory.join("modules.dep")).expect("depmod has run");
        let built_in = fs::read_to_string(directory.join("modules.builtin")).unwrap_or_default();
        let mut files = BTreeSet::from(["modules.dep".to_owned(), "modules.builtin".to_owned()]);
        for name in &self.modules {
            let is_about = |line: &&str| {
                let path = line.split(".ko").next().unwrap_or_default();
                path.replace('-', "_").ends_with(&format!("/{name}"))
            };
            match table.lines().find(is_about) {
                Some(line) => {
                    files.extend(line.replace(':', "").split_whitespace().map(String::from))
                }
                None => assert!(built_in.lines().any(|line| is_about(&line)), "no module {name}"),
            }
        }
        files
    }
}

/// A running QEMU, ended when dropped.
pub struct Guest {
    qemu: Child,
    keyboard: ChildStdin,
    console: Arc<(Mutex<Console>, Condvar)>,
}

#[derive(Default)]
struct Console {
    output: Vec<u8>,
    closed: bool,
}

impl Guest {
    /// Starts a machine with a serial port and no other device but those that `args` add. Its
    /// firmware decides what to boot.
    pub fn start(args: &[&str]) -> Self {
        let (mut reader, writer) = std::io::pipe().expect("a pipe");
        // setpriv ends QEMU even if the test is killed.
        let mut qemu = Command::new("setpriv")
            .args(["--pdeathsig", "KILL", "qemu-system-x86_64", "-accel", "tcg", "-m", "512"])
            .args(["-nodefaults", "-no-reboot", "-nographic", "-serial", "stdio"])
            .args(args)
            .stdin(Stdio::piped())
            .stdout(writer.try_clone().expect("a pipe can be shared"))
            .stderr(writer)
            .spawn()
            .expect("setpriv (Debian: util-linux) is installed");
        let console = Arc::new((Mutex::new(Console::default()), Condvar::new()));
        let shared = Arc::clone(&console);
        thread::spawn(move || {
            let (console, changed) = &*shared;
            let mut chunk = [0; 4096];
            while let Ok(length @ 1..) = reader.read(&mut chunk) {
                console.lock().output.extend_from_slice(&chunk[..length]);
                changed.notify_all();
            }
            console.lock().closed = true;
            changed.notify_all();
        });
        Self { keyboard: qemu.stdin.take().expect("stdin is piped"), qemu, console }
    }

    /// Starts the kernel directly, with `cmdline` after [`CONSOLE_ARGS`].
    pub fn boot(linux: &Linux, initrd: &Path, cmdline: &str, args: &[&str]) -> Self {
        let kernel = linux.kernel();
        let (kernel, initrd) = (kernel.to_string_lossy(), initrd.to_string_lossy());
        let cmdline = format!("{CONSOLE_ARGS} {cmdline}");
        Self::start(
            &[&["-kernel", &kernel, "-initrd", &initrd, "-append", &cmdline], args].concat(),
        )
    }

    /// All that the serial port and QEMU itself have printed, without carriage returns.
    pub fn console(&self) -> String {
        self.console.0.lock().text()
    }

    /// Returns the console once it holds `text`. Fails, showing it, if the guest ends first.
    pub fn wait_for(&self, text: &str) -> String {
        let shown = self.wait_until(|shown| shown.contains(text));
        assert!(shown.contains(text), "the guest never printed {text:?}:\n{shown}");
        shown
    }

    /// Returns the console once the guest has powered off.
    pub fn wait_for_exit(&self) -> String {
        let shown = self.wait_until(|_| false);
        assert!(self.console.0.lock().closed, "the guest never powered off:\n{shown}");
        shown
    }

    /// Types a line on the serial port, for a script that waits in `read`.
    pub fn send_line(&self, line: &str) {
        writeln!(&self.keyboard, "{line}").expect("the guest is running");
    }

    fn wait_until(&self, done: impl Fn(&str) -> bool) -> String {
        let deadline = Instant::now() + PATIENCE;
        let (console, changed) = &*self.console;
        let mut console = console.lock();
        while !console.closed && !done(&console.text()) {
            if changed.wait_until(&mut console, deadline).timed_out() {
                break;
            }
        }
        console.text()
    }
}

impl Console {
    fn text(&self) -> String {
        String::from_utf8_lossy(&self.output).replace('\r', "")
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        // It may have powered off already.
        let _ = self.qemu.kill();
        let _ = self.qemu.wait();
    }
}
