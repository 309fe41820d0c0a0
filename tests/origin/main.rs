//! Scenarios against the real binary: `pannier origin`, and origins and proxies that share a Redis.
#![cfg(unix)]

mod failover;
mod files;
mod fleet;
mod gateway;
mod harness;
#[path = "../support/port.rs"]
mod port;
mod protocol;
mod proxy;
mod redis_server;
mod replicas;
mod root;
mod writes;
