//! `firstlight netboot`, judged packet by packet, by TFTP clients and by firmware.

mod command;
mod dhcp;
pub mod guests;
mod inventory;
pub mod lab;
mod tftp;
pub mod wire;
