//! What differs between Linux, macOS and Windows.

pub mod cgroup;
mod files;
#[cfg(target_os = "linux")]
mod pages;

pub use files::{
    create_private_dir, is_media_error, is_out_of_descriptors, private_file, read_at,
    read_without_waiting, write_at, write_atomically,
};
#[cfg(target_os = "linux")]
pub use pages::{poll_send_without_copy, sendable_without_copy};

#[cfg(not(target_os = "linux"))]
pub fn sendable_without_copy(bytes: Vec<u8>) -> bytes::Bytes {
    bytes.into()
}

#[cfg(not(target_os = "linux"))]
pub fn poll_send_without_copy(
    _: &tokio::net::TcpStream,
    _: &mut std::task::Context<'_>,
    _: &[std::io::IoSlice<'_>],
) -> Option<std::task::Poll<std::io::Result<usize>>> {
    None
}
