//! Any TFTP request is refused, or gives terms on which a transfer can end.

#![no_main]

#[path = "../../crates/netboot/src/tftp/packet.rs"]
#[allow(dead_code)]
mod packet;

use packet::{ReadRequest, Response};

libfuzzer_sys::fuzz_target!(|input: (u32, u16, &[u8])| {
    let (file_size, mtu, bytes) = input;
    Response::parse(bytes);
    for datagram in [bytes, &[b"\0\x01loader\0octet\0", bytes].concat()] {
        if let Some(Ok(request)) = ReadRequest::parse(datagram) {
            let terms = request.negotiate(file_size as usize, mtu.into());
            assert!(terms.block_size >= 8 && terms.window >= 1 && !terms.timeout.is_zero());
        }
    }
});
