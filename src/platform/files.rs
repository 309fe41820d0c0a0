//! Private, atomic and positioned file access.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::Path;

/// Makes a directory, and its parents, that only its owner can enter.
#[cfg(unix)]
pub fn create_private_dir(path: &Path) -> io::Result<()> {
    use std::os::unix::fs::DirBuilderExt;
    (fs::DirBuilder::new().mode(0o700).recursive(true)).create(path)
}

/// Options to read and write a file that, if it is made, only its owner can open. On Windows the
/// file takes its permissions from its directory, and one opened to `append` cannot be truncated.
pub fn private_file() -> fs::OpenOptions {
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options.read(true).write(true).create(true).truncate(false);
    options
}

/// [`File::try_lock`], which the standard library does not support on Android.
pub fn try_lock(file: &File) -> Result<(), TryLockError> {
    #[cfg(unix)]
    return match rustix::fs::flock(file, rustix::fs::FlockOperation::NonBlockingLockExclusive) {
        Err(rustix::io::Errno::WOULDBLOCK) => Err(TryLockError::WouldBlock),
        locked => locked.map_err(|error| TryLockError::Error(error.into())),
    };
    #[cfg(windows)]
    file.try_lock()
}

/// [`File::lock`], which the standard library does not support on Android.
pub fn lock(file: &File) -> io::Result<()> {
    #[cfg(unix)]
    return rustix::fs::flock(file, rustix::fs::FlockOperation::LockExclusive).map_err(Into::into);
    #[cfg(windows)]
    file.lock()
}

/// Replaces a private file, so that after a crash it is wholly the old or wholly the new.
pub fn write_atomically(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension("draft");
    let written = private_file()
        .truncate(true)
        .open(&draft)
        .and_then(|mut file| {
            file.write_all(bytes)?;
            file.sync_all()?;
            fs::rename(&draft, path)
        });
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    }
    written?;
    #[cfg(unix)]
    if let Some(parent) = path.parent().filter(|parent| parent.is_dir()) {
        File::open(parent)?.sync_all()?;
    }
    Ok(())
}

/// Reads `length` bytes at `offset`, or as many as the file has.
pub fn read_at(file: &File, offset: u64, length: usize) -> io::Result<Vec<u8>> {
    let mut buffer = vec![0; length];
    let mut filled = 0;
    while filled < length {
        let (rest, at) = (&mut buffer[filled..], offset + filled as u64);
        #[cfg(unix)]
        let read = std::os::unix::fs::FileExt::read_at(file, rest, at);
        #[cfg(windows)]
        let read = std::os::windows::fs::FileExt::seek_read(file, rest, at);
        match read {
            Ok(0) => break,
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer.truncate(filled);
    Ok(buffer)
}

/// The bytes, if the page cache holds them all: such a read needs no hand-off to another thread.
#[cfg(target_os = "linux")]
pub fn read_without_waiting(file: &File, offset: u64, length: usize) -> Option<Vec<u8>> {
    use rustix::io::{ReadWriteFlags, preadv2};
    let mut buffer = vec![0; length];
    let slices = &mut [io::IoSliceMut::new(&mut buffer)];
    (preadv2(file, slices, offset, ReadWriteFlags::NOWAIT) == Ok(length)).then_some(buffer)
}

#[cfg(not(target_os = "linux"))]
pub fn read_without_waiting(_: &File, _: u64, _: usize) -> Option<Vec<u8>> {
    None
}

#[cfg(unix)]
pub fn write_at(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::write_all_at(file, bytes, offset)
}

#[cfg(windows)]
pub fn write_at(file: &File, mut offset: u64, mut bytes: &[u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        let written = std::os::windows::fs::FileExt::seek_write(file, bytes, offset)?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        (offset, bytes) = (offset + written as u64, &bytes[written..]);
    }
    Ok(())
}

/// Whether the process or the system ran out of descriptors. The file itself may be sound.
pub fn is_out_of_descriptors(error: &io::Error) -> bool {
    const ENFILE: i32 = 23;
    const EMFILE: i32 = 24;
    const ERROR_TOO_MANY_OPEN_FILES: i32 = 4;
    const WSAEMFILE: i32 = 10024;
    match error.raw_os_error() {
        Some(ENFILE | EMFILE) => cfg!(unix),
        Some(ERROR_TOO_MANY_OPEN_FILES | WSAEMFILE) => cfg!(windows),
        _ => false,
    }
}

/// Whether the disk failed to read its own data.
pub fn is_media_error(error: &io::Error) -> bool {
    const EIO: i32 = 5;
    const ERROR_CRC: i32 = 23;
    error.raw_os_error() == Some(if cfg!(unix) { EIO } else { ERROR_CRC })
}
