//! What differs between Linux, macOS, Android and Windows.

pub mod cgroup;
mod files;
mod heap;
#[cfg(target_os = "linux")]
mod pages;
mod tcp;
#[cfg(windows)]
mod windows_acl;

#[cfg(unix)]
pub use self::files::create_private_dir;
pub use self::files::{
    is_media_error, is_out_of_descriptors, lock, private_file, read_at, read_without_waiting,
    try_lock, write_at, write_atomically,
};
pub use self::heap::{Allocator, configure_heap, mark_thread_busy, release_freed_memory};
#[cfg(target_os = "linux")]
pub use self::pages::{poll_send, sendable_without_copy};
pub use self::tcp::{limit_unsent, spare_loopback_pacing};
#[cfg(windows)]
pub use self::windows_acl::create_private_dir;

#[cfg(not(target_os = "linux"))]
pub fn sendable_without_copy(_: &[u8]) -> Option<bytes::Bytes> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn poll_send(
    socket: &mut tokio::net::TcpStream,
    cx: &mut std::task::Context<'_>,
    slices: &[std::io::IoSlice<'_>],
) -> std::task::Poll<std::io::Result<usize>> {
    tokio::io::AsyncWrite::poll_write_vectored(std::pin::Pin::new(socket), cx, slices)
}
