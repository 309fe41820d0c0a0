//! A caching HTTP proxy for phones, emulators and sidecars.

pub mod access;
pub mod admin;
pub mod cache;
pub mod cli;
pub mod clock;
pub mod consistency;
pub mod hints;
pub mod message;
pub mod origin;
pub mod platform;
pub mod policy;
pub mod proxy;
pub mod redis;
pub mod semantics;
pub mod settings;
pub mod shared;
pub mod sim;
pub mod store;
pub mod text;
pub mod tls;
pub mod upstream;
