//! Whole and damaged images, made in memory.

#![allow(clippy::unwrap_used)]

use std::{io::Cursor, sync::LazyLock};

use firstlight_config_drive::{
    Format, MAX_FILE_SIZE, ReadError, Volume, WriteError, write_fat, write_iso,
};
use hadris_fat::{FatKind, FatOptions, VolumeLabel};
use hadris_fs::{Content, Node, Tree};
use hadris_storage::{BlockSize, MemDevice};
use proptest::{collection::vec, prelude::*, sample::Index};

const NESTED: &str = "openstack/latest/user_data";
const SECTOR: usize = 2048;

/// Several clusters long, and different in each.
fn payload() -> Vec<u8> {
    (0..1500u32).flat_map(u32::to_le_bytes).collect()
}

fn read(image: Vec<u8>, path: &str) -> Result<Option<Vec<u8>>, ReadError> {
    Volume::open(Cursor::new(image))?.read(path)
}

fn fat(kind: FatKind, size: usize) -> Vec<u8> {
    let mut tree = Tree::new();
    tree.insert(NESTED, Node::file(Content::bytes(payload()))).unwrap();
    let label = VolumeLabel::new("CONFIG-2").unwrap();
    let options = FatOptions::new().with_kind(kind).with_label(label);
    let mut image = vec![0; size];
    let device = MemDevice::new(image.as_mut_slice(), BlockSize::new(512).unwrap());
    hadris_fat::sync::write(device, &tree, &options).unwrap();
    image
}

/// An image with the faults of `linuxkit metadata create`: a record of odd length, a hidden root,
/// a path table the size of a sector, and no file structure version.
fn linuxkit(content: &[u8]) -> Vec<u8> {
    let both = |number: usize| {
        let number = u32::try_from(number).unwrap();
        [number.to_le_bytes(), number.to_be_bytes()].concat()
    };
    let record = |name: &[u8], sector, size, flags: u8| {
        let name_length = u8::try_from(name.len()).unwrap();
        let date_to_name = [120, 1, 1, 0, 0, 0, 0, flags, 0, 0, 1, 0, 0, 1, name_length];
        [&[33 + name_length, 0][..], &both(sector), &both(size), &date_to_name, name].concat()
    };
    let sectors = 21 + content.len().div_ceil(SECTOR);
    let mut image = vec![0; sectors * SECTOR];
    let mut put = |sector: usize, at: usize, bytes: &[u8]| {
        image[sector * SECTOR + at..][..bytes.len()].copy_from_slice(bytes);
    };
    let root = record(b"\0", 20, SECTOR, 3);
    put(16, 0, b"\x01CD001\x01");
    put(16, 8, format!("{:32}{:32}", "", "config").as_bytes());
    put(16, 80, &both(sectors));
    put(16, 120, &[1, 0, 0, 1, 1, 0, 0, 1, 0, 8, 8, 0]);
    put(16, 132, &[&both(SECTOR)[..], &[18, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 19]].concat());
    put(16, 156, &root);
    put(16, 190, &[b' '; 7 * 32]);
    put(17, 0, b"\xffCD001\x01");
    put(18, 0, &[1, 0, 20, 0, 0, 0, 1, 0, 0, 1]);
    put(19, 0, &[1, 0, 0, 0, 0, 20, 0, 1, 0, 1]);
    let file = record(b"config", 21, content.len(), 0);
    put(20, 0, &[root, record(b"\x01", 20, SECTOR, 3), file].concat());
    put(21, 0, content);
    image
}

struct Sample {
    image: Vec<u8>,
    path: &'static str,
    /// Where the image has bytes other than zero, the payload aside.
    structure: Vec<usize>,
}

static SAMPLES: LazyLock<[Sample; 4]> = LazyLock::new(|| {
    let ours = write_iso(Format::ConfigDrive, &[(NESTED, payload())]).unwrap();
    [
        (ours, NESTED),
        (linuxkit(&payload()), "config"),
        (fat(FatKind::Fat12, 256 << 10), NESTED),
        (fat(FatKind::Fat16, 4 << 20), NESTED),
    ]
    .map(|(image, path)| {
        let payload = payload();
        let start = image.windows(64).position(|window| window == &payload[..64]).unwrap();
        let structure = (0..start).filter(|at| !matches!(image[*at], 0 | b' ')).collect();
        Sample { image, path, structure }
    })
});

#[test]
fn every_kind_of_volume_gives_its_file() {
    for Sample { image, path, .. } in SAMPLES.iter() {
        let mut volume = Volume::open(Cursor::new(image.clone())).unwrap();
        assert_eq!(Format::of_label(volume.label()).unwrap().userdata_path(), *path);
        assert_eq!(volume.read(path).unwrap(), Some(payload()));
        for no_file in ["user-data", "openstack", "config/below"] {
            assert_eq!(volume.read(no_file).unwrap(), None);
        }
    }
}

#[test]
fn other_content_is_not_a_volume() {
    let mut partition_table = vec![0; 1 << 20];
    partition_table[510..512].copy_from_slice(&[0x55, 0xaa]);
    for image in [Vec::new(), b"{}".to_vec(), partition_table] {
        assert!(matches!(read(image, "config"), Err(ReadError::Unrecognised)));
    }
}

#[test]
fn a_corrupt_volume_still_tells_its_label() {
    let image = SAMPLES[0].image[..17 * SECTOR].to_vec();
    let error = read(image, NESTED).unwrap_err();
    assert!(matches!(error, ReadError::Corrupt { label, .. } if label == "config-2"));
}

#[test]
fn files_over_the_limit_are_refused_both_ways() {
    let content = vec![b'x'; MAX_FILE_SIZE + 1];
    let written = write_iso(Format::LinuxKit, &[("config", &content)]);
    assert!(matches!(written, Err(WriteError::TooLarge { .. })));
    assert!(matches!(read(linuxkit(&content), "config"), Err(ReadError::TooLarge { .. })));

    let largest = &content[1..];
    let image = write_iso(Format::LinuxKit, &[("config", largest)]).unwrap();
    assert!(read(image, "config").unwrap().unwrap() == largest);
}

proptest! {
    #[test]
    fn what_is_written_reads_back_and_repeats(
        format in proptest::sample::select(Format::ALL.to_vec()),
        userdata in vec(any::<u8>(), 0..5000),
        metadata in vec(any::<u8>(), 0..50),
    ) {
        let files = [(format.userdata_path(), &userdata), (format.metadata_path(), &metadata)];
        let image = write_iso(format, &files).unwrap();
        prop_assert!(image == write_iso(format, &[files[1], files[0]]).unwrap());
        let mut volume = Volume::open(Cursor::new(image)).unwrap();
        prop_assert_eq!(volume.label(), format.label());
        for (path, content) in files {
            prop_assert_eq!(&volume.read(path).unwrap().unwrap(), content);
        }
    }

    #[test]
    fn a_truncated_image_gives_the_whole_file_or_an_error(sample in 0..4usize, cut: Index) {
        let Sample { image, path, structure } = &SAMPLES[sample];
        let end = (structure.last().unwrap() + 8 * SECTOR).min(image.len());
        if let Ok(content) = read(image[..cut.index(end)].to_vec(), path) {
            prop_assert_eq!(content, Some(payload()));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(3000))]

    /// Neither format has checksums, so damage may also give other bytes, or no file.
    #[test]
    fn a_corrupt_image_never_panics_or_hangs(
        sample in 0..4usize,
        damage in vec((any::<Index>(), 0..4usize, prop_oneof![Just(0), Just(0xff), any::<u8>()]), 1..6),
    ) {
        let Sample { image, path, structure } = &SAMPLES[sample];
        let mut image = image.clone();
        for (place, beside, byte) in damage {
            image[place.get(structure) + beside] = byte;
        }
        if let Ok(Some(content)) = read(image, path) {
            prop_assert!(content.len() <= MAX_FILE_SIZE);
        }
    }
}

#[test]
fn a_fat_image_holds_the_largest_files_and_lists_them() {
    for sector_size in [512, 4096] {
        let files = [(NESTED, vec![7; MAX_FILE_SIZE]), ("openstack/empty", Vec::new())];
        let image = write_fat(Format::ConfigDrive, &files, sector_size).unwrap();
        let mut volume = Volume::open(Cursor::new(image)).unwrap();
        assert!(volume.read(NESTED).unwrap().unwrap() == files[0].1);
        let mut names = volume.list("openstack").unwrap();
        names.sort();
        assert_eq!(names, ["empty", "latest"]);
        assert!(volume.list("openstack/empty").unwrap().is_empty());
        assert!(volume.list("absent").unwrap().is_empty());
    }
}
