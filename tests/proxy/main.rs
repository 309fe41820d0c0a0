//! Scenarios against the daemon's whole stack: a client says, a backend says, and we expect.

mod harness;
#[path = "../support/port.rs"]
mod port;

mod access;
mod admin;
mod basics;
mod commands;
mod concurrency;
mod consistency;
mod faults;
mod fixture;
mod hints;
mod http2;
mod https;
mod limits;
mod link;
mod manual;
mod messages;
mod model;
mod origin;
mod outdated;
mod pins;
mod private;
mod ranges;
mod readers;
mod recording;
mod resume;
mod rules;
mod sidecar;
mod storage;
mod tunnels;
mod users;
mod writes;
