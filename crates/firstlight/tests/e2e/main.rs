//! Tests with real clients, each in a network namespace with no route out.

#![allow(clippy::unwrap_used)]

mod mmds;
mod netboot;

mod agent_guest;
mod cloud;
mod cloud_image;
mod cloud_init;
mod console;
mod first_boot;
mod install;
mod lab;
mod other_guests;
mod packages;
mod ramdisk;
mod shapes;
mod streams;
mod terminal;
mod tls;

mod database;
mod faults;
mod import;
mod later_release;
mod libpq;
mod replicas;
mod topology;
