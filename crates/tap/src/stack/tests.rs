//! The stack against a guest whose segments are written out by hand.

use std::{num::NonZeroU8, sync::atomic::AtomicUsize, sync::atomic::Ordering::SeqCst};

use proptest::prelude::*;
use smoltcp::wire::{EthernetProtocol, IpProtocol, Ipv4Packet, TcpPacket};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;
use crate::{Service, Task};

const OURS: Ipv4Addr = Ipv4Addr::new(169, 254, 169, 254);
const GUEST: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 2);
const GUEST_MAC: [u8; 6] = [0x52, 0x54, 0, 0, 0, 1];
const GATEWAY_MAC: [u8; 6] = [0x52, 0x54, 0, 0, 0, 0xfe];
const FIN: u8 = 1;
const SYN: u8 = 2;
const RST: u8 = 4;
const ACK: u8 = 16;

/// Answers `e` with `E`, `L` with a long reply, `!` with a panic, and anything else with silence.
#[derive(Default)]
struct Echo {
    tasks: Arc<()>,
    served: AtomicUsize,
}

impl Service for Echo {
    fn serve(self: Arc<Self>, mut stream: Stream) -> Task {
        self.served.fetch_add(1, SeqCst);
        let alive = self.tasks.clone();
        Box::pin(async move {
            let _alive = alive;
            while let Ok(byte) = stream.read_u8().await {
                match byte {
                    b'e' => _ = stream.write_all(b"E").await,
                    b'L' => _ = stream.write_all(&[0; 40_000]).await,
                    b'!' => panic!("a fault in the service"),
                    _ => std::future::pending().await,
                }
            }
        })
    }
}

#[derive(Debug)]
struct Reply {
    port: u16,
    flags: u8,
    sequence: u32,
    payload: Vec<u8>,
}

struct Rig {
    stack: Stack,
    echo: Arc<Echo>,
    now: Duration,
    delay: Option<Duration>,
}

impl Rig {
    fn new(macs: &[[u8; 6]]) -> Self {
        let echo = Arc::new(Echo::default());
        let listener = Listener {
            service: echo.clone(),
            hop_limit: NonZeroU8::MIN,
            macs: macs.to_vec(),
            counters: Arc::default(),
        };
        Self { stack: Stack::new(OURS, listener, 9000, 1), echo, now: Duration::ZERO, delay: None }
    }

    fn frames(&mut self, inbound: Option<&[u8]>) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        let mut send = |frame: &[u8]| frames.push(frame.to_vec());
        if let Some(frame) = inbound {
            self.stack.receive(frame, self.now, &mut send);
        }
        self.stack.poll_tasks(self.now);
        self.delay = self.stack.send(self.now, &mut send);
        frames
    }

    fn send(&mut self, port: u16, flags: u8, numbers: [u32; 2], payload: &[u8]) -> Vec<Reply> {
        let frames = self.frames(Some(&segment(port, flags, numbers, 0xffff, payload)));
        frames.iter().map(|frame| reply(frame)).collect()
    }

    fn wait(&mut self, time: Duration) -> Vec<Reply> {
        self.now += time;
        self.frames(None).iter().map(|frame| reply(frame)).collect()
    }

    /// Returns the sequence number of the stack's first byte. The guest's is 1.
    fn connect(&mut self, port: u16) -> u32 {
        let answer = self.send(port, SYN, [0, 0], b"").pop().unwrap();
        assert_eq!((answer.port, answer.flags), (port, SYN | ACK));
        let first = answer.sequence.wrapping_add(1);
        self.send(port, ACK, [1, first], b"");
        first
    }

    fn live_tasks(&self) -> usize {
        Arc::strong_count(&self.echo.tasks) - 1
    }
}

/// Sent to the gateway and without checksums, as by a guest with a default route and offload.
fn segment(port: u16, flags: u8, numbers: [u32; 2], window: u16, payload: &[u8]) -> Vec<u8> {
    let length = u16::try_from(40 + payload.len()).unwrap().to_be_bytes();
    let ethernet = [&GATEWAY_MAC[..], &GUEST_MAC, &[8, 0]].concat();
    let ip = [&[0x45, 0][..], &length, &[0, 0, 0, 0, 64, 6, 0, 0], &GUEST.octets(), &OURS.octets()];
    let numbers = numbers.map(u32::to_be_bytes).concat();
    let tcp = [&port.to_be_bytes()[..], &[0, 80], &numbers, &[0x50, flags], &window.to_be_bytes()];
    [ethernet, ip.concat(), tcp.concat(), vec![0; 4], payload.to_vec()].concat()
}

/// Also checks what must hold for every reply.
fn reply(frame: &[u8]) -> Reply {
    assert_eq!(frame[..12], [GUEST_MAC, OUR_MAC.0].concat());
    let ip = Ipv4Packet::new_checked(&frame[14..]).unwrap();
    assert_eq!((ip.hop_limit(), ip.next_header(), ip.src_addr()), (1, IpProtocol::Tcp, OURS));
    let tcp = TcpPacket::new_checked(ip.payload()).unwrap();
    assert!(ip.verify_checksum() && tcp.verify_checksum(&OURS.into(), &GUEST.into()));
    Reply {
        port: tcp.dst_port(),
        flags: ip.payload()[13] & (FIN | SYN | RST | ACK),
        sequence: tcp.seq_number().0.cast_unsigned(),
        payload: tcp.payload().to_vec(),
    }
}

fn who_has() -> Vec<u8> {
    let ethernet = [&[0xff; 6][..], &GUEST_MAC, &[8, 6]].concat();
    let request = [0, 1, 8, 0, 6, 4, 0, 1];
    [&ethernet[..], &request, &GUEST_MAC, &GUEST.octets(), &[0; 6], &OURS.octets()].concat()
}

fn ports() -> std::ops::RangeInclusive<u16> {
    1..=u16::try_from(MAX_CONNECTIONS).unwrap()
}

#[test]
fn arp_from_another_subnet_is_answered() {
    let header = [&GUEST_MAC[..], &OUR_MAC.0, &[8, 6, 0, 1, 8, 0, 6, 4, 0, 2]].concat();
    let expected = [&header[..], &OUR_MAC.0, &OURS.octets(), &GUEST_MAC, &GUEST.octets()].concat();
    assert_eq!(Rig::new(&[]).frames(Some(&who_has())), [expected]);
}

#[test]
fn only_listed_macs_are_answered() {
    for frame in [who_has(), segment(1, SYN, [0, 0], 100, b"")] {
        assert_eq!(Rig::new(&[GATEWAY_MAC]).frames(Some(&frame)).len(), 0);
        assert_eq!(Rig::new(&[GATEWAY_MAC, GUEST_MAC]).frames(Some(&frame)).len(), 1);
    }
}

#[test]
fn other_traffic_is_counted_and_not_answered() {
    let mut rig = Rig::new(&[]);
    let syn = segment(1, SYN, [0, 0], 100, b"");
    let changed = |offset: usize, byte| [&syn[..offset], &[byte], &syn[offset + 1..]].concat();
    let (ping, ssh, fragment) = (changed(23, 1), changed(37, 22), changed(20, 0x20));
    let mut ipv6 = syn.clone();
    ipv6[12..14].copy_from_slice(&u16::from(EthernetProtocol::Ipv6).to_be_bytes());
    for frame in [&ping, &ssh, &fragment, &ipv6, &syn[..40], &syn[..5]] {
        assert_eq!(rig.frames(Some(frame)).len(), 0);
    }
    let c = &rig.stack.listener.counters;
    let counts = [&c.rx_accepted, &c.rx_accepted_unusual, &c.rx_bad_eth, &c.rx_accepted_err];
    assert_eq!(counts.map(crate::Counter::get), [6, 3, 2, 1]);
}

#[test]
fn a_finished_connection_leaves_no_task_and_no_timer() {
    let mut rig = Rig::new(&[]);
    let first = rig.connect(1);
    let replies = rig.send(1, ACK, [1, first], b"e");
    assert_eq!(replies.iter().map(|r| &r.payload).collect::<Vec<_>>(), [b"E"]);
    assert_eq!(rig.send(1, ACK | FIN, [2, first + 1], b"")[0].flags, ACK | FIN);
    rig.send(1, ACK, [3, first + 2], b"");
    assert_eq!((rig.stack.connections.len(), rig.live_tasks(), rig.delay), (0, 0, None));
}

#[test]
fn a_lost_reply_is_sent_again_after_100_ms() {
    let mut rig = Rig::new(&[]);
    let first = rig.connect(1);
    rig.send(1, ACK, [1, first], b"e");
    assert_eq!(rig.delay, Some(Duration::from_millis(100)));
    assert_eq!(rig.wait(Duration::from_millis(100))[0].payload, b"E");
}

#[test]
fn a_reset_ends_a_task_that_is_not_reading() {
    let mut rig = Rig::new(&[]);
    let first = rig.connect(1);
    rig.send(1, ACK, [1, first], b"w");
    assert_eq!(rig.live_tasks(), 1);
    rig.send(1, RST, [2, 0], b"");
    assert_eq!(rig.live_tasks(), 0);
}

#[test]
fn when_full_an_idle_connection_makes_room_but_a_long_poll_does_not() {
    let mut rig = Rig::new(&[]);
    for port in ports() {
        let first = rig.connect(port);
        if port != 7 {
            rig.send(port, ACK, [1, first], b"w");
        }
    }
    let answers = |rig: &mut Rig, port| {
        rig.send(port, SYN, [0, 0], b"").iter().map(|r| (r.port, r.flags)).collect::<Vec<_>>()
    };
    assert_eq!(answers(&mut rig, 100), [(100, RST | ACK)]);
    rig.wait(Duration::from_secs(10));
    assert_eq!(answers(&mut rig, 100), [(7, RST | ACK), (100, SYN | ACK)]);
    assert_eq!(answers(&mut rig, 101), [(101, RST | ACK)]);
}

#[test]
fn a_long_poll_lasts_as_long_as_the_guest_answers_probes() {
    let mut rig = Rig::new(&[]);
    let first = rig.connect(1);
    rig.send(1, ACK, [1, first], b"w");
    for _ in 0..10 {
        assert_eq!(rig.wait(rig.delay.unwrap())[0].sequence, first - 1);
        rig.send(1, ACK, [2, first], b"");
    }
    assert_eq!((rig.now.as_secs(), rig.live_tasks()), (600, 1));
    while let Some(delay) = rig.delay {
        rig.wait(delay);
    }
    assert_eq!((rig.now.as_secs(), rig.live_tasks()), (750, 0));
}

#[test]
fn half_open_connections_start_no_task_and_expire() {
    let mut rig = Rig::new(&[]);
    for port in 1..1000 {
        rig.send(port, SYN, [0, 0], b"");
    }
    assert_eq!((rig.stack.connections.len(), rig.echo.served.load(SeqCst)), (MAX_CONNECTIONS, 0));
    rig.wait(Duration::from_secs(10));
    assert_eq!((rig.stack.connections.len(), rig.delay), (0, None));
}

#[test]
fn a_rebooted_guest_can_use_the_same_port() {
    let mut rig = Rig::new(&[]);
    rig.connect(1);
    assert_eq!(rig.send(1, SYN, [0, 0], b"").len(), 0, "a late copy of the first SYN");
    assert_eq!(rig.send(1, SYN, [5000, 0], b"")[0].flags, SYN | ACK);
    assert_eq!((rig.stack.connections.len(), rig.live_tasks()), (1, 0));
}

#[test]
fn a_panic_ends_only_its_own_connection() {
    let mut rig = Rig::new(&[]);
    let (doomed, healthy) = (rig.connect(1), rig.connect(2));
    rig.send(1, ACK, [1, doomed], b"!");
    assert_eq!(rig.send(2, ACK, [1, healthy], b"e")[0].payload, b"E");
    assert_eq!(rig.live_tasks(), 1);
}

/// Mostly near the right number, where TCP has the most cases.
fn offset() -> impl Strategy<Value = u32> {
    let near = |range: std::ops::Range<i32>| range.prop_map(i32::cast_unsigned);
    let opposite = near(-5000..5000).prop_map(|n| n.wrapping_add(1 << 31));
    prop_oneof![8 => near(-2..4), 3 => near(-5000..20_000), 1 => opposite, 1 => any::<u32>()]
}

proptest! {
    #[test]
    fn damaged_frames_are_survived(arp: bool, damage: Vec<(prop::sample::Index, u8)>, cut in 0..80usize) {
        let mut frame = if arp { who_has() } else { segment(1, SYN, [0, 0], 100, &[0; 20]) };
        for (index, byte) in damage.into_iter().take(4) {
            *index.get_mut(&mut frame) = byte;
        }
        frame.truncate(cut.max(10) * 2);
        let mut rig = Rig::new(&[]);
        rig.frames(Some(&frame));
        let first = rig.connect(999);
        prop_assert_eq!(&rig.send(999, ACK, [1, first], b"e")[0].payload, b"E");
    }

    #[test]
    fn any_segments_leave_nothing_behind(
        segments in prop::collection::vec(
            (prop_oneof![6 => Just(ACK), 1 => Just(ACK | FIN), 1 => 0..32u8], offset(), offset(),
             prop_oneof![0..3u16, any::<u16>()], "[eL]{0,3}", 0..150u64),
            0..40,
        ),
    ) {
        let mut rig = Rig::new(&[]);
        let first = rig.connect(1);
        for (flags, sequence, ack, window, payload, pause) in segments {
            let frame = segment(1, flags, [sequence, first.wrapping_add(ack)], window, payload.as_bytes());
            rig.frames(Some(&frame)).iter().for_each(|frame| drop(reply(frame)));
            rig.wait(Duration::from_millis(pause));
        }
        for _ in 0..200 {
            rig.wait(rig.delay.unwrap_or_default());
        }
        let counters = &rig.stack.listener.counters;
        prop_assert_eq!(counters.connections_created.get(), counters.connections_destroyed.get());
        prop_assert_eq!((rig.live_tasks(), rig.delay), (0, None));
    }
}
