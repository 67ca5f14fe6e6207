//! Whole attempts, with files for disks and a server that follows a script.

#![allow(clippy::cast_possible_truncation)]

use std::{
    cell::Cell,
    collections::{HashMap, VecDeque},
    fs,
    io::Cursor,
    sync::Arc,
};

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_config_drive::{Format, Volume, write_fat};
use firstlight_image::Table;
use parking_lot::Mutex;

use super::*;
use crate::fixtures::{Answer, Tree, serve};

const MIB: usize = 1 << 20;
const IMAGE_SIZE: usize = 12 * MIB;
const DISK_SIZE: usize = 24 * MIB;
/// In a script, no reply at all.
const HANG_UP: u16 = 0;

/// A GPT with an EFI system partition, and after it a partition for each name.
fn image(sector: usize, names: &[&str]) -> Vec<u8> {
    let mut image = vec![0; IMAGE_SIZE];
    let mut put =
        |offset: usize, bytes: &[u8]| image[offset..][..bytes.len()].copy_from_slice(bytes);
    let lba = |offset: usize| ((offset / sector) as u64).to_le_bytes();
    let loaders = [("EFI/BOOT/BOOTX64.EFI", "MZ"), ("EFI/BOOT/BOOTAA64.EFI", "MZ")];
    put(MIB, &write_fat(Format::LinuxKit, &loaders, sector as u32).unwrap());
    put(5 * MIB, &vec![0x5a; 6 * MIB]);

    let mut entries = vec![0; 128 * 128];
    let efi_system = uuid::uuid!("c12a7328-f81f-11d2-ba4b-00a0c93ec93b").to_bytes_le();
    let others = (5..).zip(names).map(|(mib, name)| ([1; 16], mib..mib + 1, *name));
    for (entry, (kind, mibs, name)) in
        entries.chunks_mut(128).zip([(efi_system, 1..5, "")].into_iter().chain(others))
    {
        let name: Vec<_> = name.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let guid = [mibs.start as u8; 16];
        let fields =
            [&kind[..], &guid, &lba(mibs.start * MIB), &lba(mibs.end * MIB - 1), &[0; 8], &name]
                .concat();
        entry[..fields.len()].copy_from_slice(&fields);
    }
    let mut header = b"EFI PART\0\0\x01\0\x5c\0\0\0\0\0\0\0\0\0\0\0".to_vec();
    header.extend([sector, IMAGE_SIZE - 1, MIB, IMAGE_SIZE - MIB].map(lba).concat());
    header.extend([&[9; 16][..], &lba(2 * sector), b"\x80\0\0\0\x80\0\0\0"].concat());
    header.extend(crc32fast::hash(&entries).to_le_bytes());
    let crc = crc32fast::hash(&header);
    header[16..20].copy_from_slice(&crc.to_le_bytes());
    put(450, &[0xee]);
    put(510, b"\x55\xaa");
    put(sector, &header);
    put(2 * sector, &entries);
    image
}

struct Site {
    plan: Plan,
    image: Vec<u8>,
    /// The statuses that a path, or a report's kind, gets before it succeeds.
    script: HashMap<&'static str, VecDeque<u16>>,
    /// Holds the image's second half back until a report of progress has been answered.
    pauses_image: bool,
    reports: Vec<Report>,
    log: String,
}

struct Lab {
    tree: Tree,
    site: Arc<Mutex<Site>>,
    url: String,
}

fn kind(report: &Report) -> &'static str {
    match report.state {
        ReportState::Progress if report.disk.is_some() => "claim",
        ReportState::Progress if report.bytes_done.is_some() => "write",
        ReportState::Progress => "progress",
        ReportState::Installed => "installed",
        _ => "failed",
    }
}

fn answer(shared: &Arc<Mutex<Site>>, path: &str, body: &[u8]) -> Answer {
    let mut site = shared.lock();
    let mut key = path;
    if path == "/report" {
        let report = serde_json::from_slice(body).unwrap();
        key = kind(&report);
        site.reports.push(report);
    }
    match site.script.get_mut(key).and_then(VecDeque::pop_front) {
        Some(HANG_UP) => return Answer::HangUp,
        Some(status) => return Answer::Whole(status, br#"{"message": "scripted"}"#.to_vec()),
        None => {}
    }
    match path {
        "/install" => Answer::Whole(200, serde_json::to_vec(&site.plan).unwrap()),
        "/image" if site.pauses_image => {
            let shared = Arc::clone(shared);
            let pause = move || {
                while !shared.lock().reports.iter().any(|report| kind(report) == "write") {
                    thread::sleep(POLL_INTERVAL);
                }
                thread::sleep(5 * POLL_INTERVAL);
            };
            Answer::Paused(site.image.clone(), Box::new(pause))
        }
        "/image" => Answer::Whole(200, site.image.clone()),
        "/log" => {
            site.log += str::from_utf8(body).unwrap();
            Answer::Whole(204, Vec::new())
        }
        _ => Answer::Whole(204, Vec::new()),
    }
}

impl Lab {
    /// With one disk, `vda`, that is full of `fill`.
    fn new(fill: u8) -> Self {
        let mut plan = Plan::new("a1".to_owned(), "web-1".to_owned(), String::new());
        plan.seed.insert("user-data".to_owned(), b"#cloud-config\n".to_vec());
        let site = Arc::new(Mutex::new(Site {
            plan,
            image: image(512, &["root"]),
            script: HashMap::new(),
            pauses_image: false,
            reports: Vec::new(),
            log: String::new(),
        }));
        let shared = Arc::clone(&site);
        let url = serve(move |path, body| answer(&shared, path, body));
        site.lock().plan.image_url = format!("{url}/image");
        let lab = Self { tree: Tree::new(), site, url };
        lab.add_disk("vda", &vec![fill; DISK_SIZE]);
        lab
    }

    fn add_disk(&self, name: &str, bytes: &[u8]) {
        self.tree.put("dev", &[]);
        fs::write(self.tree.path("dev").join(name), bytes).unwrap();
        self.tree.block(name, &format!("slot-{name}"), bytes.len() as u64, &[("serial", name)]);
    }

    fn script(&self, key: &'static str, statuses: &[u16]) {
        self.site.lock().script.insert(key, statuses.iter().copied().collect());
    }

    fn hint_serial(&self, serial: &str) {
        self.site.lock().plan.disk.serial = Some(serial.to_owned());
    }

    fn disk(&self, name: &str) -> Vec<u8> {
        fs::read(self.tree.path("dev").join(name)).unwrap()
    }

    fn run(&self) -> Outcome {
        self.run_with(&|| true)
    }

    fn run_with(&self, has_settled: &dyn Fn() -> bool) -> Outcome {
        let machine = Machine {
            sysfs: self.tree.sysfs(),
            devices: self.tree.path("dev"),
            has_settled,
            disk_timeout: Duration::from_secs(3),
        };
        let log = Log::default();
        let outcome = run(&machine, &Server::new(&self.url, Duration::from_secs(5)), &log);
        self.site.lock().log += &log.take_batch();
        outcome
    }

    /// The kinds of the reports that must arrive.
    fn sure_reports(&self) -> Vec<&'static str> {
        let site = self.site.lock();
        site.reports.iter().map(kind).filter(|kind| !["progress", "write"].contains(kind)).collect()
    }

    fn last_message(&self) -> String {
        self.site.lock().reports.last().unwrap().message.clone()
    }

    /// Runs an attempt that must fail, with no claim and no write.
    #[track_caller]
    fn assert_refuses(&self, text: &str) {
        let before = self.disk("vda");
        assert_eq!(self.run(), Outcome::Stopped);
        assert_eq!(self.sure_reports(), ["failed"]);
        assert!(self.last_message().contains(text), "{}", self.last_message());
        assert!(self.site.lock().log.contains(text));
        assert!(self.disk("vda") == before);
    }

    #[track_caller]
    fn assert_cannot_boot(&self) {
        let disk = self.disk("vda");
        assert!(disk.starts_with(&vec![0; MIB]) && disk.ends_with(&vec![0; MIB]));
    }
}

#[test]
fn a_blank_disk_gets_the_image_its_seed_and_a_uefi_entry() {
    for sector in [512, 4096] {
        let lab = Lab::new(0);
        let image = image(sector, &["root"]);
        let hex: String =
            digest(&SHA256, &image).as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        lab.site.lock().image = image.clone();
        lab.site.lock().plan.digest = Some(format!("sha256:{hex}"));
        lab.tree.put("sys/block/vda", &[("queue/logical_block_size", &sector.to_string())]);
        lab.tree.put("sys/firmware/efi/efivars", &[]);
        assert_eq!(lab.run(), Outcome::Installed);
        assert_eq!(lab.sure_reports(), ["claim", "installed"]);
        assert_eq!(lab.last_message(), "installed to /dev/vda (0.0 GB, serial vda, path slot-vda)");

        let disk = lab.disk("vda");
        assert!(disk[MIB..IMAGE_SIZE] == image[MIB..]);
        let seed = Table::parse(&disk).unwrap().unwrap().partitions().pop().unwrap();
        assert_eq!((&*seed.name, seed.range.end as usize), ("cidata", DISK_SIZE - MIB));
        let seed = disk[seed.range.start as usize..seed.range.end as usize].to_vec();
        assert_eq!(seed[11..13], (sector as u16).to_le_bytes());
        let mut volume = Volume::open(Cursor::new(seed)).unwrap();
        assert_eq!(volume.read("user-data").unwrap().unwrap(), b"#cloud-config\n");
        assert!(lab.site.lock().log.contains("made the UEFI entry Boot0000"));
    }
}

#[test]
fn a_used_disk_is_written_only_with_erase_and_an_attempt_keeps_to_its_disk() {
    let lab = Lab::new(0xa5);
    lab.assert_refuses("with --erase. Nothing was written");
    lab.site.lock().plan.erase = true;
    assert_eq!(lab.run(), Outcome::Installed);

    let claim =
        lab.site.lock().reports.iter().find(|report| report.disk.is_some()).cloned().unwrap();
    assert!(claim.erases);
    lab.site.lock().plan.erase = false;
    lab.site.lock().plan.claimed_disk = claim.disk;
    assert_eq!(lab.run(), Outcome::Stopped);

    // Another disk has been put in its place.
    lab.tree.put("sys/block/vda", &[("serial", "other")]);
    lab.site.lock().reports.clear();
    lab.assert_refuses("began to write is gone");
}

#[test]
fn another_disk_is_left_alone_and_its_labels_are_warned_of() {
    let lab = Lab::new(0);
    assert_eq!(lab.run(), Outcome::Installed);
    let earlier_install = lab.disk("vda");
    lab.add_disk("vdb", &vec![0; DISK_SIZE]);
    lab.site.lock().plan.erase = true;
    lab.site.lock().reports.clear();
    lab.assert_refuses("/dev/vdb (0.0 GB, serial vdb");

    lab.hint_serial("vdb");
    assert_eq!(lab.run(), Outcome::Installed);
    assert!(lab.disk("vda") == earlier_install);
    let warning = "path slot-vda) also has LABEL=CONFIG, LABEL=cidata, PARTUUID=0101";
    assert!(lab.last_message().contains(warning), "{}", lab.last_message());
}

#[test]
fn a_slow_disk_is_waited_for() {
    for (serial, expected) in [(None, Outcome::Stopped), (Some("vdb"), Outcome::Installed)] {
        let lab = Lab::new(0);
        lab.site.lock().plan.disk.serial = serial.map(str::to_owned);
        let polls = Cell::new(0);
        let has_settled = || {
            polls.set(polls.get() + 1);
            if polls.get() == 2 {
                lab.add_disk("vdb", &vec![0; DISK_SIZE]);
            }
            serial.is_some() || polls.get() >= 2
        };
        assert_eq!(lab.run_with(&has_settled), expected);
        assert!(lab.disk("vda") == vec![0; DISK_SIZE]);
    }
}

#[test]
fn an_image_that_does_not_suit_is_refused_before_the_claim() {
    for (image, text) in [
        (image(512, &["BOOT", "META"]), "partitions of Talos"),
        (vec![7; IMAGE_SIZE], "has no partition table"),
    ] {
        let lab = Lab::new(0xa5);
        lab.site.lock().plan.erase = true;
        lab.site.lock().image = image;
        lab.assert_refuses(text);
    }
}

#[test]
fn a_wrong_digest_leaves_a_disk_that_cannot_boot() {
    let lab = Lab::new(0);
    lab.site.lock().plan.digest = Some(format!("sha512:{}", "0".repeat(128)));
    assert_eq!(lab.run(), Outcome::Stopped);
    assert_eq!(lab.sure_reports(), ["claim", "failed"]);
    assert!(lab.last_message().contains("the image's digest is"), "{}", lab.last_message());
    lab.assert_cannot_boot();
}

#[test]
fn a_uefi_entry_that_cannot_be_made_is_only_a_warning() {
    let lab = Lab::new(0);
    lab.tree.put("sys/firmware/efi", &[("efivars", "no directory")]);
    assert_eq!(lab.run(), Outcome::Installed);
    assert!(lab.last_message().contains("warning: no UEFI entry was made"));
}

#[test]
fn every_request_outlasts_a_restart_of_the_server() {
    let lab = Lab::new(0);
    lab.script("/install", &[HANG_UP, 502, 503]);
    lab.script("/image", &[HANG_UP; 5]);
    lab.script("/log", &[HANG_UP]);
    lab.script("claim", &[HANG_UP]);
    lab.script("installed", &[503, HANG_UP]);
    assert_eq!(lab.run(), Outcome::Installed);
    assert_eq!(lab.sure_reports(), ["claim", "claim", "installed", "installed", "installed"]);
    let log = &lab.site.lock().log;
    assert!(log.contains("502 Bad Gateway") && log.contains("server: scripted\n"), "{log}");
}

#[test]
fn nothing_is_written_without_a_plan_and_an_acknowledged_claim() {
    for (key, status, reports, text) in [
        ("/install", 409, &[][..], "has ended this attempt: scripted"),
        ("/install", 403, &[], "has ended this attempt: scripted"),
        ("/install", 401, &["failed"], "401 Unauthorized: scripted"),
        ("claim", 409, &["claim"], "has ended this attempt: scripted"),
        ("claim", 400, &["claim", "failed"], "400 Bad Request"),
    ] {
        let lab = Lab::new(0xa5);
        lab.site.lock().plan.erase = true;
        lab.script(key, &[status]);
        assert_eq!(lab.run(), Outcome::Stopped);
        assert_eq!(lab.sure_reports(), reports);
        assert!(lab.site.lock().log.contains(text), "{key} {status}");
        assert!(lab.disk("vda") == vec![0xa5; DISK_SIZE]);
    }
}

#[test]
fn a_cancelled_write_stops_and_cannot_boot() {
    let lab = Lab::new(0);
    lab.site.lock().pauses_image = true;
    lab.script("write", &[409]);
    assert_eq!(lab.run(), Outcome::Stopped);
    assert_eq!(lab.sure_reports(), ["claim"]);
    lab.assert_cannot_boot();
    assert_eq!(lab.disk("vda")[10 * MIB], 0);
}

#[test]
fn there_is_no_reboot_until_the_server_has_agreed() {
    let lab = Lab::new(0);
    lab.script("installed", &[HANG_UP; 100]);
    assert_eq!(lab.run(), Outcome::Stopped);
    assert!(lab.last_message().starts_with("the disk is whole"), "{}", lab.last_message());
}
