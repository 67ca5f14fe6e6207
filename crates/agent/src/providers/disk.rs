//! Data disks, read straight from the device.

use std::{
    fs,
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use firstlight_config_drive::{Format, ReadError, Volume};
use rustix::fs::{Mode, OFlags};

use super::{Provider, documents};
use crate::{
    log,
    source::{Miss, Source},
};

/// One device or image, whatever its label.
pub struct OneDisk(pub PathBuf);

/// The first block device with a known label, or else the first CD that holds data.
pub struct AnyDisk {
    pub timeout: Duration,
}

impl Provider for OneDisk {
    fn fetch(&self) -> Result<Source, Miss> {
        let path = self.0.display();
        match open(&self.0) {
            Ok(mut volume) => read(&self.0, &mut volume),
            Err(ReadError::Io(error)) if is_missing(&error) => {
                Err(Miss::Absent(format!("{path}: {error}")))
            }
            Err(error) => Err(Miss::broken(path, error)),
        }
    }
}

impl Provider for AnyDisk {
    fn fetch(&self) -> Result<Source, Miss> {
        let devices = block_devices()
            .map_err(|error| Miss::Absent(format!("cannot list /sys/class/block: {error}")))?;
        // A dead device may never answer, so each is read on a thread that can be left behind.
        let start = |device: &PathBuf| {
            let (sender, receiver) = mpsc::channel();
            let device = device.clone();
            _ = thread::Builder::new().spawn(move || _ = sender.send(examine(&device)));
            receiver
        };
        let receivers: Vec<_> = devices.iter().map(start).collect();
        let deadline = Instant::now() + self.timeout;

        let mut unlabelled = None;
        let mut miss = Miss::Absent("no block device holds data".to_owned());
        for (device, receiver) in devices.iter().zip(receivers) {
            match receiver.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Finding::Labelled(Err(Miss::Absent(reason))) | Finding::Other(reason)) => {
                    log::debug(reason);
                }
                Ok(Finding::Labelled(outcome)) => return outcome,
                Ok(Finding::PlainCd(source)) => _ = unlabelled.get_or_insert(source),
                Err(_) => miss = Miss::Silent(format!("{}: no answer in time", device.display())),
            }
        }
        unlabelled.ok_or(miss)
    }
}

enum Finding {
    Labelled(Result<Source, Miss>),
    PlainCd(Source),
    Other(String),
}

fn examine(device: &Path) -> Finding {
    let path = device.display();
    match open(device) {
        Ok(mut volume) if Format::of_label(volume.label()).is_some() => {
            Finding::Labelled(read(device, &mut volume))
        }
        Ok(mut volume) if is_cd(device) => read(device, &mut volume)
            .map_or_else(|miss| Finding::Other(miss.to_string()), Finding::PlainCd),
        Ok(volume) => Finding::Other(format!("{path}: its label is `{}`", volume.label())),
        Err(error) => match &error {
            ReadError::Corrupt { label, .. } if Format::of_label(label).is_some() => {
                Finding::Labelled(Err(Miss::broken(path, error)))
            }
            _ => Finding::Other(format!("{path}: {error}")),
        },
    }
}

/// CDs first. Floppy drives are left out, since an empty one takes seconds to say so.
fn block_devices() -> io::Result<Vec<PathBuf>> {
    let mut devices = Vec::new();
    for entry in fs::read_dir("/sys/class/block")? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().replace('!', "/");
        let size = fs::read_to_string(entry.path().join("size")).unwrap_or_default();
        let device = Path::new("/dev").join(&name);
        // A CD drive learns its medium's size only when it is opened.
        if (size.trim() != "0" || is_cd(&device)) && !name.starts_with("fd") {
            devices.push(device);
        }
    }
    devices.sort_by_key(|device| (!is_cd(device), device.clone()));
    Ok(devices)
}

fn is_cd(device: &Path) -> bool {
    device.to_string_lossy().starts_with("/dev/sr")
}

/// Without `O_NONBLOCK`, opening a CD drive closes its tray and waits for a medium.
fn open(path: &Path) -> Result<Volume, ReadError> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let device = rustix::fs::open(path, flags, Mode::empty()).map_err(io::Error::from)?;
    Volume::open(fs::File::from(device))
}

fn is_missing(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound
        || error.raw_os_error() == Some(rustix::io::Errno::NOMEDIUM.raw_os_error())
}

/// The label says only that a disk is worth a look. Its files tell the layout, as in LinuxKit.
fn read(device: &Path, volume: &mut Volume) -> Result<Source, Miss> {
    let device = device.display();
    let mut first_file = |path_in: fn(Format) -> &'static str| {
        for format in Format::ALL {
            let content = volume.read(path_in(format)).map_err(|e| Miss::broken(&device, e))?;
            if let Some(content) = content.filter(|content| !content.is_empty()) {
                return Ok(Some((format, content)));
            }
        }
        Ok::<_, Miss>(None)
    };

    let mut source = Source::new(format!("CDROM {device}"));
    source.userdata = first_file(Format::userdata_path)?.map(|(_, content)| content);
    if let Some((format, content)) = first_file(Format::metadata_path)? {
        let outcome = match format {
            Format::ConfigDrive => documents::read_openstack(&content, &mut source),
            Format::LinuxKit | Format::NoCloud => documents::read_nocloud(&content, &mut source),
        };
        let path = format.metadata_path();
        source.problems.extend(outcome.err().map(|error| format!("{path} on {device}: {error}")));
    }
    let holds_data = source.userdata.is_some()
        || source.authorized_keys.is_some()
        || source.files.contains_key("hostname")
        || !source.problems.is_empty();
    holds_data.then_some(source).ok_or_else(|| Miss::Absent(format!("{device} holds no data")))
}
