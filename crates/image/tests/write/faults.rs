//! A disk that fails, and the order of writes that a power cut relies on.

use std::{io::Cursor, ops::ControlFlow};

use firstlight_image::{DiskState, Source, prepare};

use crate::{
    assert_fails,
    support::{
        MIB,
        disk::{Call, MemoryDisk},
        erasing, noise,
        qcow2::{Layout, build},
        write,
    },
    tables::gpt_image,
};

fn failing(calls: std::ops::Range<usize>, size: usize) -> MemoryDisk {
    let mut disk = MemoryDisk::used(size);
    disk.failing = calls;
    disk
}

#[test]
fn whichever_call_fails_the_write_fails_and_the_disk_cannot_boot() {
    for file in [gpt_image(512), build(&gpt_image(512), Layout::MIXED)] {
        let sound = MemoryDisk::used(5 * MIB);
        write(&file, &sound).unwrap();
        for call in 0..sound.calls().len() {
            let disk = failing(call..call + 1, 5 * MIB);
            let state = assert_fails(write(&file, &disk), &disk, "injected fault");
            assert_eq!(state, DiskState::Unbootable);
        }
    }
}

#[test]
fn a_disk_that_dies_ends_the_write_at_once_and_is_not_called_wiped() {
    let disk = failing(5..usize::MAX, 40 * MIB);
    let failure = write(&noise(1, MIB).repeat(40), &disk).unwrap_err();
    assert_eq!(failure.disk, DiskState::Unknown);
    assert!(failure.to_string().contains("cannot write to the target at byte"), "{failure}");
    assert!(disk.calls().len() < 15, "{:?}", disk.calls());
}

#[test]
fn the_old_ends_go_first_and_the_first_sector_comes_last() {
    let disk = MemoryDisk::used(3 * MIB);
    write(&gpt_image(512), &disk).unwrap();
    assert_eq!(
        disk.calls(),
        [
            Call::Zero(0..MIB),
            Call::Zero(2 * MIB..3 * MIB),
            Call::Flush,
            Call::Write(MIB..2 * MIB),
            Call::Flush,
            Call::Write(2 * MIB..3 * MIB),
            Call::Write(4096..MIB),
            Call::Flush,
            Call::Write(0..4096),
            Call::Flush,
        ]
    );
}

#[test]
fn a_write_can_be_cancelled_at_its_first_report_and_at_its_last() {
    for file in [gpt_image(512), build(&gpt_image(512), Layout::MIXED)] {
        for cancel_at in [0, 3 * MIB as u64] {
            let disk = MemoryDisk::used(5 * MIB);
            let options = erasing(None);
            let source = Source::reader(Cursor::new(file.clone())).unwrap();
            let prepared = prepare(source, &disk, &options).unwrap();
            assert_eq!(prepared.table().unwrap().partitions().len(), 1);
            assert_eq!(disk.calls(), []);
            let outcome = prepared.write(|now| {
                if now.written >= cancel_at {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            assert_eq!(assert_fails(outcome, &disk, "was cancelled"), DiskState::Unbootable);
        }
    }
}
