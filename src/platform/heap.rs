//! Where memory comes from, and how it goes back to the system.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};

use libmimalloc_sys::mi_malloc;
use mimalloc::MiMalloc;

/// The largest block that mimalloc serves from its pages of 64 KiB.
const SMALL: usize = 10 << 10;

/// mimalloc for small blocks, where it saves a twentieth of the time of a miss, and the system's
/// allocator for the rest. mimalloc keeps larger blocks in pages of up to 4 MiB for each size and
/// thread. Bodies come in all sizes and pass between threads, so those pages would triple the heap.
pub struct Allocator;

// SAFETY: a block is freed and resized under the size that it has, and that alone chooses its
// allocator. So each of the two is handed only its own blocks, under the caller's guarantees.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the whole impl.
        unsafe {
            match layout.size() {
                // Every block is aligned to a word, and mimalloc's aligned path is much slower.
                ..=SMALL if layout.align() <= size_of::<usize>() => mi_malloc(layout.size()).cast(),
                ..=SMALL => MiMalloc.alloc(layout),
                _ => System.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the whole impl.
        unsafe {
            match layout.size() {
                ..=SMALL => MiMalloc.alloc_zeroed(layout),
                _ => System.alloc_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as for the whole impl.
        unsafe {
            match layout.size() {
                ..=SMALL => MiMalloc.dealloc(block, layout),
                _ => System.dealloc(block, layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches that `size` makes a layout with the old alignment. A block that
        // changes allocator is copied to a new one, no further than both reach.
        unsafe {
            match (layout.size() <= SMALL, size <= SMALL) {
                (true, true) => MiMalloc.realloc(block, layout, size),
                (false, false) => System.realloc(block, layout, size),
                _ => {
                    let moved = self.alloc(Layout::from_size_align_unchecked(size, layout.align()));
                    if !moved.is_null() {
                        moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                        self.dealloc(block, layout);
                    }
                    moved
                }
            }
        }
    }
}

/// Keeps the process's memory close to what it uses. Call it before any thread is started.
pub fn configure_heap() {
    // Huge pages would multiply the memory that a small heap takes.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (option, value) in [
        // With an arena for each thread, each stays as large as at its own busiest moment, and
        // `malloc_trim` shortens only the first. Small blocks, which are most, never take its lock.
        (libc::M_ARENA_MAX, 1),
        // Left alone, glibc raises these two whenever a large block is freed, up to 32 and 64 MiB.
        // The buffers of a transfer are smaller than the first, so they cost no system call. sled's
        // unused histograms are not, so they get fresh pages that need no clearing.
        (libc::M_MMAP_THRESHOLD, 512 << 10),
        (libc::M_TRIM_THRESHOLD, 16 << 20),
    ] {
        // SAFETY: it takes no pointer, and no other thread is allocating.
        unsafe { libc::mallopt(option, value) };
    }
}

/// Hands freed memory back to the system. By themselves, mimalloc does so only when it is busy, and
/// glibc only at the end of its heap.
pub fn release_freed_memory() {
    // SAFETY: neither takes a pointer or touches a live block, and both may be called at any time.
    unsafe {
        libmimalloc_sys::mi_collect(true);
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[global_allocator]
    static ALLOCATOR: Allocator = Allocator;

    #[test]
    fn a_block_keeps_its_bytes_and_alignment_when_it_changes_allocator() {
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[repr(align(64))]
        struct Line(usize);

        let (edge, mut lines) = (SMALL / size_of::<Line>(), Vec::new());
        for length in [1, edge, edge + 1, 100 * edge, edge + 1, edge, 2 * edge, 3] {
            lines.truncate(length);
            lines.reserve_exact(length - lines.len());
            lines.extend((lines.len()..length).map(Line));
            lines.shrink_to_fit();
            release_freed_memory();
            assert!(lines.as_ptr().is_aligned());
            assert_eq!(lines, (0..length).map(Line).collect::<Vec<_>>());
        }
    }
}
