//! Scenarios against the real binary: `pannier origin`, and origins and proxies that share a Redis.
#![cfg(unix)]

mod failover;
mod files;
mod fleet;
mod gateway;
mod harness;
mod protocol;
mod proxy;
mod redis_server;
mod replicas;
mod root;
mod writes;
