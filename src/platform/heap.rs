//! Where memory comes from, and how it goes back to the system.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libmimalloc_sys::{mi_free, mi_malloc, mi_realloc, mi_zalloc};
use mimalloc::MiMalloc;

/// The largest block that mimalloc serves from its pages of 64 KiB.
const SMALL: usize = 10 << 10;
/// mimalloc, like any `malloc`, aligns a block to this if its size is a multiple of it.
const ALIGN: usize = 16;
/// A small block from the system's allocator starts this far past an aligned address, which is how
/// it is told from one of mimalloc's.
const OFFSET: usize = ALIGN / 2;

/// Whether mimalloc is kept for the threads that have called [`mark_thread_busy`].
static ONLY_BUSY_THREADS: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_MARKED_BUSY: Cell<bool> = const { Cell::new(false) };
}

/// mimalloc for the small blocks of busy threads, where it saves a twentieth of the time of a miss,
/// and the system's allocator for the rest.
///
/// mimalloc keeps a page for each size and thread, and in time all of each page is touched. For
/// larger blocks a page has up to 4 MiB; bodies come in all sizes and pass between threads, so those
/// pages would triple the heap. And each of the dozens of threads that only wait for the disk would
/// slowly come to hold 2 MiB of small pages.
pub struct Allocator;

/// Which allocator a block belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Source {
    Mimalloc,
    /// mimalloc's path for an alignment above [`ALIGN`], which is much slower.
    MimallocAligned,
    /// The system's, with [`OFFSET`] bytes before the block.
    SystemSmall,
    SystemLarge,
}

impl Source {
    /// `is_system` decides for a small block that [`OFFSET`] leaves aligned.
    #[inline(always)]
    fn of(layout: Layout, is_system: impl FnOnce() -> bool) -> Self {
        if layout.size() > SMALL {
            Self::SystemLarge
        } else if layout.align() > ALIGN {
            Self::MimallocAligned
        } else if is_system() && layout.align() <= OFFSET {
            Self::SystemSmall
        } else {
            Self::Mimalloc
        }
    }

    #[inline(always)]
    fn for_new(layout: Layout) -> Self {
        Self::of(layout, || {
            !IS_MARKED_BUSY.get() && ONLY_BUSY_THREADS.load(Relaxed)
        })
    }

    #[inline(always)]
    fn of_block(block: *mut u8, layout: Layout) -> Self {
        Self::of(layout, || block.addr() & OFFSET != 0)
    }
}

/// `size` is at most [`SMALL`].
#[inline(always)]
fn rounded(size: usize) -> usize {
    (size + ALIGN - 1) & !(ALIGN - 1)
}

/// What the system's allocator is asked for in place of a small block.
fn with_offset(layout: Layout) -> Layout {
    // SAFETY: `ALIGN` is a power of two, and a small size cannot overflow.
    unsafe { Layout::from_size_align_unchecked((layout.size() + OFFSET).max(ALIGN), ALIGN) }
}

fn past_offset(start: *mut u8) -> *mut u8 {
    start.wrapping_add(if start.is_null() { 0 } else { OFFSET })
}

// SAFETY: a block is freed and resized under the layout that it has, and with its address that gives
// the `Source` that it came from. So each allocator is handed only its own blocks, under the layout
// that it was asked for and the caller's guarantees.
unsafe impl GlobalAlloc for Allocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the whole impl.
        unsafe {
            match Source::for_new(layout) {
                Source::Mimalloc => mi_malloc(rounded(layout.size())).cast(),
                Source::MimallocAligned => MiMalloc.alloc(layout),
                Source::SystemSmall => past_offset(System.alloc(with_offset(layout))),
                Source::SystemLarge => System.alloc(layout),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as for the whole impl.
        unsafe {
            match Source::for_new(layout) {
                Source::Mimalloc => mi_zalloc(rounded(layout.size())).cast(),
                Source::MimallocAligned => MiMalloc.alloc_zeroed(layout),
                Source::SystemSmall => past_offset(System.alloc_zeroed(with_offset(layout))),
                Source::SystemLarge => System.alloc_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as for the whole impl.
        unsafe {
            match Source::of_block(block, layout) {
                Source::Mimalloc | Source::MimallocAligned => mi_free(block.cast()),
                Source::SystemSmall => System.dealloc(block.sub(OFFSET), with_offset(layout)),
                Source::SystemLarge => System.dealloc(block, layout),
            }
        }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches that `size` makes a layout with the old alignment. A block that
        // moves is copied to a new one, no further than both reach.
        unsafe {
            let new = Layout::from_size_align_unchecked(size, layout.align());
            match (Source::of_block(block, layout), Source::for_new(new)) {
                (Source::Mimalloc, Source::Mimalloc) => {
                    mi_realloc(block.cast(), rounded(size)).cast()
                }
                (Source::SystemLarge, Source::SystemLarge) => System.realloc(block, layout, size),
                _ => {
                    let moved = self.alloc(new);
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

/// Gives this thread the faster allocator, which costs it up to a few MiB.
#[inline]
pub fn mark_thread_busy() {
    IS_MARKED_BUSY.set(true);
}

/// Keeps the process's memory close to what it uses. Call it before any thread is started.
pub fn configure_heap() {
    ONLY_BUSY_THREADS.store(true, Relaxed);
    // Huge pages would multiply the memory that a small heap takes.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    for (option, value) in [
        // With an arena for each thread, each stays as large as at its own busiest moment, and
        // `malloc_trim` shortens only the first. Busy threads take its lock only for large blocks.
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
    // SAFETY: none takes a pointer or touches a live block, and all may be called at any time.
    unsafe {
        // On a thread that mimalloc does not know yet, `mi_collect` does nothing.
        libmimalloc_sys::mi_thread_init();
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

    /// Grows and shrinks a vector, as a busy thread and as another by turns.
    fn resize<T: Copy + PartialEq + std::fmt::Debug>(item: fn(usize) -> T) {
        ONLY_BUSY_THREADS.store(true, Relaxed);
        let (edge, mut items) = (SMALL / size_of::<T>(), Vec::new());
        let lengths = [1, 2, 7, edge, edge + 1, 100 * edge, edge + 1, edge, 3];
        for (step, length) in lengths.repeat(4).into_iter().enumerate() {
            IS_MARKED_BUSY.set(step % 4 < 2);
            items.truncate(length);
            items.reserve_exact(length - items.len());
            items.extend((items.len()..length).map(item));
            items.shrink_to_fit();
            release_freed_memory();
            assert!(items.as_ptr().is_aligned());
            assert_eq!(items, (0..length).map(item).collect::<Vec<_>>());
        }
    }

    #[test]
    fn a_block_keeps_its_bytes_and_alignment_when_it_changes_allocator() {
        #[derive(Clone, Copy, Debug, PartialEq)]
        #[repr(align(64))]
        struct Line(usize);

        resize(|n| n as u8);
        resize(|n| n as u64);
        resize(|n| n as u128);
        resize(Line);
    }

    #[test]
    fn only_a_busy_thread_takes_pages_of_mimalloc() {
        ONLY_BUSY_THREADS.store(true, Relaxed);
        for (is_busy, source) in [(false, Source::SystemSmall), (true, Source::Mimalloc)] {
            IS_MARKED_BUSY.set(is_busy);
            // They are all held, so that each has an address of its own.
            let mut blocks: Vec<_> = (1..=SMALL).map(|size| vec![0_u8; size]).collect();
            for block in &mut blocks {
                let (layout, start) = (Layout::for_value(&block[..]), block.as_mut_ptr());
                assert_eq!(Source::of_block(start, layout), source);
                // SAFETY: it only looks the address up.
                let is_mimallocs = unsafe { libmimalloc_sys::mi_is_in_heap_region(start.cast()) };
                assert_eq!(is_mimallocs, is_busy);
                assert_eq!((block[0], block[block.len() - 1]), (0, 0));
            }
        }
    }
}
