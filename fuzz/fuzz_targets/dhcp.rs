//! A DHCP request's options read back as they are written, and any request can be answered.

#![no_main]

#[path = "../../crates/netboot/src/dhcp/packet.rs"]
#[allow(dead_code)]
mod packet;

use packet::{Options, Reply, Request};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    // The first bytes also fill `sname` and `file`, which option 52 may point into.
    let mut header = [&[1, 1, 6][..], &[0; 41], bytes].concat();
    header.resize(236, 0);
    for datagram in [bytes, &[&header[..], &[99, 130, 83, 99], bytes].concat()] {
        let Ok(request) = Request::parse(datagram) else { continue };
        let mut written = Vec::new();
        request.options.emit(&mut written);
        let read = Options::parse(&written).unwrap();
        for code in 1..255 {
            assert_eq!(
                read.get(code).unwrap_or_default(),
                request.options.get(code).unwrap_or_default()
            );
        }
        Options::parse(&Reply::default().emit(&request)[240..]).unwrap();
    }
});
