//! Tests of the `firstlight` binary that need nothing but loopback.

#![allow(clippy::unwrap_used)]

mod admin;
mod attempts;
mod auth;
mod backup;
mod commands;
mod config;
mod dialects;
mod doctor;
mod durability;
mod export;
mod fixtures;
mod framing;
mod groups;
mod hollow;
mod image;
mod install;
mod layers;
mod limits;
mod manifests;
mod metadata_create;
mod mmds;
mod netboot;
mod output;
mod pressure;
mod profiles;
mod ramdisk;
mod redirects;
mod review;
mod script_callers;
mod signals;
mod streams;
mod templates;
mod timeline;
mod tokens;
mod upstream;
mod watch;
