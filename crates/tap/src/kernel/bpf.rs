//! Classic BPF programs. The packet socket and the ingress filter pick out frames with the same
//! one, only with different verdicts, so they cannot disagree.

use std::{io, net::Ipv4Addr};

use socket2::{SockFilter, Socket};

// Opcodes, from linux/bpf_common.h.
const LOAD_X: u16 = 0x01;
const LOAD_HALF: u16 = 0x28;
const LOAD_WORD_AT_X: u16 = 0x40;
const LOAD_HALF_AT_X: u16 = 0x48;
const JUMP_IF_EQUAL: u16 = 0x15;
const RETURN: u16 = 0x06;

/// The verdicts of a socket's filter.
pub const KEEP: u32 = u32::MAX;
pub const DISCARD: u32 = 0;

const IPV4: u32 = 0x0800;
const ARP: u32 = 0x0806;
const VLAN: u32 = 0x8100;
const SERVICE_VLAN: u32 = 0x88a8;

// Offsets in a frame without VLAN tags.
const ETHERTYPE: u32 = 12;
const IPV4_DESTINATION: u32 = 30;
const ARP_TARGET: u32 = 38;
const VLAN_TAG_SIZE: u32 = 4;

/// The kernel takes off a frame's first VLAN tag before any filter runs, and further tags for
/// VLAN 0 only afterwards. So the program looks behind this many, and claims any deeper stack.
const INNER_TAGS: u8 = 2;

#[derive(Clone, Copy)]
pub struct Instruction {
    code: u16,
    skip_if_true: u8,
    skip_if_false: u8,
    operand: u32,
}

impl Instruction {
    /// As `struct sock_filter`.
    pub fn to_bytes(self) -> impl Iterator<Item = u8> {
        let head = self.code.to_ne_bytes().into_iter();
        head.chain([self.skip_if_true, self.skip_if_false]).chain(self.operand.to_ne_bytes())
    }
}

fn step(code: u16, operand: u32) -> Instruction {
    Instruction { code, skip_if_true: 0, skip_if_false: 0, operand }
}

fn test(operand: u32, skip_if_true: u8, skip_if_false: u8) -> Instruction {
    Instruction { code: JUMP_IF_EQUAL, skip_if_true, skip_if_false, operand }
}

pub fn attach(socket: &Socket, program: &[Instruction]) -> io::Result<()> {
    let convert =
        |i: &Instruction| SockFilter::new(i.code, i.skip_if_true, i.skip_if_false, i.operand);
    socket.attach_filter(&program.iter().map(convert).collect::<Vec<_>>())
}

/// Keeps only the netlink messages of these types.
pub fn netlink_types(types: &[u16]) -> Vec<Instruction> {
    const MESSAGE_TYPE: u32 = 4;
    // BPF loads in network byte order, and netlink is in the host's.
    let keep = |kind: &u16| [test(kind.to_be().into(), 0, 1), step(RETURN, KEEP)];
    let load = [step(LOAD_HALF, MESSAGE_TYPE)].into_iter();
    load.chain(types.iter().flat_map(keep)).chain([step(RETURN, DISCARD)]).collect()
}

/// Returns `matched` for ARP about `address` and IPv4 to it, and `other` for the rest.
pub fn frames_for(address: Ipv4Addr, matched: u32, other: u32) -> Vec<Instruction> {
    let mut program = Vec::new();
    for tags in 0..=INNER_TAGS {
        // Over the four steps of each later round, and the verdict after them.
        let past_the_rounds = 4 * (INNER_TAGS - tags) + 1;
        program.extend([
            step(LOAD_X, u32::from(tags) * VLAN_TAG_SIZE),
            step(LOAD_HALF_AT_X, ETHERTYPE),
            test(VLAN, 1, 0),
            test(SERVICE_VLAN, 0, past_the_rounds),
        ]);
    }
    program.extend([
        step(RETURN, matched),
        test(IPV4, 0, 2),
        step(LOAD_WORD_AT_X, IPV4_DESTINATION),
        test(address.to_bits(), 3, 4),
        test(ARP, 0, 3),
        step(LOAD_WORD_AT_X, ARP_TARGET),
        test(address.to_bits(), 0, 1),
        step(RETURN, matched),
        step(RETURN, other),
    ]);
    program
}
