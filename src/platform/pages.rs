//! Large bodies in RAM that Linux can send without copying them.
//!
//! Such a body is a sealed memory file, mapped, so the rest of the program sees plain `Bytes`. When
//! a slice of one is about to be written to a socket, its address gives the file and the offset for
//! `sendfile`. The body file on disk would not do: it could change after its checksums were read.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, IoSlice, Write};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use memmap2::Mmap;
use parking_lot::RwLock;
use rustix::fs::{MemfdFlags, SealFlags};
use rustix::net::{SendAncillaryBuffer, SendFlags};
use tokio::io::Interest;
use tokio::net::TcpStream;

/// Below this, one write that copies is cheaper than two calls that do not.
const MIN_LENGTH: usize = 64 << 10;
/// Each memory file costs a descriptor.
const MAX_FILES: usize = 256;

/// The mappings by their first address, with their lengths.
static MAPPED: RwLock<BTreeMap<usize, (usize, Arc<File>)>> = RwLock::new(BTreeMap::new());

struct Mapping(Mmap);

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Mapping {
    /// Runs before the memory is unmapped, so `MAPPED` never lists an address that has been reused.
    fn drop(&mut self) {
        MAPPED.write().remove(&self.0.as_ptr().addr());
    }
}

/// Copies `bytes` to a memory file, if they are long enough and a descriptor can be spared.
pub fn sendable_without_copy(bytes: &[u8]) -> Option<Bytes> {
    let descriptors = || rlimit::Resource::NOFILE.get_soft().unwrap_or(0) as usize;
    let wanted =
        bytes.len() >= MIN_LENGTH && MAPPED.read().len() < MAX_FILES.min(descriptors() / 32);
    wanted.then(|| map(bytes).ok())?.map(Bytes::from_owner)
}

#[allow(unsafe_code)]
fn map(bytes: &[u8]) -> io::Result<Mapping> {
    let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
    let mut file = File::from(rustix::fs::memfd_create("pannier-body", flags)?);
    file.write_all(bytes)?;
    rustix::fs::fcntl_add_seals(
        &file,
        SealFlags::WRITE | SealFlags::SHRINK | SealFlags::GROW,
    )?;
    // SAFETY: a mapping is unsound only if its file changes. The seals, which cannot be lifted,
    // make the kernel refuse every write and every change of length, by any process.
    let mapping = unsafe { Mmap::map(&file)? };
    MAPPED
        .write()
        .insert(mapping.as_ptr().addr(), (mapping.len(), Arc::new(file)));
    Ok(Mapping(mapping))
}

fn file_of(slice: &[u8]) -> Option<(Arc<File>, u64)> {
    let address = slice.as_ptr().addr();
    let mapped = MAPPED.read();
    let (start, (length, file)) = mapped.range(..=address).next_back()?;
    (address + slice.len() <= start + length).then(|| (file.clone(), (address - start) as u64))
}

/// Writes some of `slices`, the last of them with `sendfile` if it is part of a memory file. The
/// others go by `sendmsg`, which skips the file layer that `writev` goes through.
pub fn poll_send(
    socket: &mut TcpStream,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Poll<io::Result<usize>> {
    let socket = &*socket;
    let send_copy = |slices, flags| {
        rustix::net::sendmsg(
            socket,
            slices,
            &mut SendAncillaryBuffer::default(),
            flags | SendFlags::NOSIGNAL,
        )
    };
    let last = slices
        .split_last()
        .filter(|(body, _)| body.len() >= MIN_LENGTH);
    let mapped = last.and_then(|(body, head)| Some((file_of(body)?, body.len(), head)));
    let send = || {
        let Some(((file, offset), length, head)) = &mapped else {
            return Ok(send_copy(slices, SendFlags::empty())?);
        };
        let head_length: usize = head.iter().map(|slice| slice.len()).sum();
        let sent = if head_length > 0 {
            send_copy(head, SendFlags::MORE)?
        } else {
            0
        };
        if sent < head_length {
            return Ok(sent);
        }
        match rustix::fs::sendfile(socket, &**file, Some(&mut { *offset }), *length) {
            Ok(more) => Ok(sent + more),
            // The next call meets the error again.
            Err(_) if sent > 0 => Ok(sent),
            Err(error) => Err(io::Error::from(error)),
        }
    };
    loop {
        ready!(socket.poll_write_ready(cx))?;
        match socket.try_io(Interest::WRITABLE, send) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            done => return Poll::Ready(done),
        }
    }
}
