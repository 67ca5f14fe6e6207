//! `firstlight netboot`, judged packet by packet, by TFTP clients and by firmware.

mod command;
mod dhcp;
pub mod guests;
mod interfaces;
mod inventory;
pub mod lab;
mod segments;
mod tftp;
pub mod wire;
