//! No sequence of frames makes a tap's TCP stack panic, or send an oversized frame.

#![no_main]

use std::{num::NonZeroU8, sync::Arc, time::Duration};

use firstlight_tap::{Listener, Service, Stack, Stream, Task};

const OURS: [u8; 4] = [169, 254, 169, 254];
const MTU: usize = 1500;

struct Echo;

impl Service for Echo {
    fn serve(self: Arc<Self>, stream: Stream) -> Task {
        let (mut reader, mut writer) = tokio::io::split(stream);
        Box::pin(async move { _ = tokio::io::copy(&mut reader, &mut writer).await })
    }
}

/// Puts good Ethernet and IP headers on the rest of a TCP segment, and counts its acknowledgement
/// from our own sequence number, which the fuzzer could not guess.
fn segment(port: u8, our_sequence: u32, rest: &[u8]) -> Vec<u8> {
    let length = (24 + rest.len() as u16).to_be_bytes();
    let ip = [&[0x45, 0][..], &length, &[0, 0, 0, 0, 64, 6, 0, 0, 192, 0, 2, 2], &OURS].concat();
    let mut frame = [&[2; 12][..], &[8, 0], &ip, &[4, port, 0, 80], rest].concat();
    if let Some(ack) = frame.get_mut(42..).and_then(<[u8]>::first_chunk_mut) {
        *ack = u32::from_be_bytes(*ack).wrapping_add(our_sequence).to_be_bytes();
    }
    frame
}

libfuzzer_sys::fuzz_target!(|steps: Vec<(Option<u8>, u8, &[u8])>| {
    let (service, counters) = (Arc::new(Echo), Arc::default());
    let listener = Listener { service, hop_limit: NonZeroU8::MIN, macs: Vec::new(), counters };
    let mut stack = Stack::new(OURS.into(), listener, MTU, 1);
    let (mut now, mut our_sequence) = (Duration::ZERO, 0);
    for (port, pause, bytes) in steps {
        let frame = port.map_or(bytes.to_vec(), |port| segment(port, our_sequence, bytes));
        let mut send = |frame: &[u8]| {
            assert!(frame.len() <= MTU + 14);
            if let Some(sequence) = frame.get(38..).and_then(<[u8]>::first_chunk) {
                our_sequence = u32::from_be_bytes(*sequence);
            }
        };
        now += Duration::from_millis(u64::from(pause).pow(2));
        stack.receive(&frame, now, &mut send);
        stack.poll_tasks(now);
        stack.send(now, &mut send);
    }
});
