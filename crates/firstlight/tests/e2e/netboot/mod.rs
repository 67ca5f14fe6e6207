//! `firstlight netboot`, judged packet by packet, by TFTP clients and by firmware.

mod command;
mod dhcp;
mod guests;
mod inventory;
mod lab;
mod tftp;
mod wire;
