//! Where memory comes from, and how it goes back to the system.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libmimalloc_sys::{mi_free, mi_is_in_heap_region, mi_malloc, mi_realloc, mi_zalloc};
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
/// slowly come to hold 2 MiB of small pages. The store's thread would hold more, since sled's values
/// pass through one size after another.
pub struct Allocator;

/// Which allocator a block belongs to.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Source {
    Mimalloc,
    /// mimalloc's path for an alignment above [`ALIGN`], which is much slower.
    MimallocAligned,
    /// The system's, with [`OFFSET`] bytes before the block.
    SystemOffset,
    System,
}

impl Source {
    #[inline(always)]
    fn for_new(layout: Layout) -> Self {
        if layout.size() > SMALL {
            Self::System
        } else if IS_MARKED_BUSY.get() || !ONLY_BUSY_THREADS.load(Relaxed) {
            Self::mimalloc(layout)
        } else if layout.align() <= OFFSET {
            Self::SystemOffset
        } else {
            Self::System
        }
    }

    #[inline(always)]
    fn of_block(block: *mut u8, layout: Layout) -> Self {
        if layout.size() > SMALL {
            Self::System
        } else if block.addr() & OFFSET != 0 {
            Self::SystemOffset
        } else if layout.align() <= OFFSET || is_mimallocs(block) {
            Self::mimalloc(layout)
        } else {
            Self::System
        }
    }

    #[inline(always)]
    fn mimalloc(layout: Layout) -> Self {
        match layout.align() {
            ..=ALIGN => Self::Mimalloc,
            _ => Self::MimallocAligned,
        }
    }
}

/// Slower than looking for [`OFFSET`], so it is asked only of the few blocks that cannot have one.
fn is_mimallocs(block: *mut u8) -> bool {
    // SAFETY: it only looks the address up.
    unsafe { mi_is_in_heap_region(block.cast()) }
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

/// glibc clears a block that it cuts from its heap, which makes all of it resident. sled's page
/// tables are megabytes of zeros that stay unused, and it makes new ones whenever the index is rebuilt.
///
/// # Safety
///
/// As for [`GlobalAlloc::alloc_zeroed`].
unsafe fn system_zeroed(layout: Layout) -> *mut u8 {
    // SAFETY: the caller vouches for the layout.
    let block = unsafe { System.alloc_zeroed(layout) };
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    if layout.size() >= 1 << 20 && !block.is_null() {
        /// A multiple of the size of a page on every machine.
        const PAGES: usize = 64 << 10;
        let skipped = block.addr().next_multiple_of(PAGES) - block.addr();
        let length = (layout.size() - skipped) / PAGES * PAGES;
        // SAFETY: these pages lie inside the new block, and are private and anonymous. So they read
        // as zeros after the call, as they did before it.
        unsafe { libc::madvise(block.add(skipped).cast(), length, libc::MADV_DONTNEED) };
    }
    block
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
                Source::SystemOffset => past_offset(System.alloc(with_offset(layout))),
                Source::System => System.alloc(layout),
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
                Source::SystemOffset => past_offset(System.alloc_zeroed(with_offset(layout))),
                Source::System => system_zeroed(layout),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as for the whole impl.
        unsafe {
            match Source::of_block(block, layout) {
                Source::Mimalloc | Source::MimallocAligned => mi_free(block.cast()),
                Source::SystemOffset => System.dealloc(block.sub(OFFSET), with_offset(layout)),
                Source::System => System.dealloc(block, layout),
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
                (Source::System, Source::System) => System.realloc(block, layout, size),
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
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    fn a_large_block_of_zeros_takes_no_memory_even_where_another_was() {
        const SIZE: usize = 2 << 20;
        // Freeing the first raises glibc's threshold, so that the later ones come from its heap.
        for _ in 0..3 {
            let mut block = std::hint::black_box(vec![0_u8; SIZE]);
            let middle = (block[SIZE / 2..].as_mut_ptr()).map_addr(|at| at & !0xffff);
            let mut resident = 0;
            // SAFETY: the page is inside the block, and one byte is written for it.
            let failed = unsafe { libc::mincore(middle.cast(), 1, &raw mut resident) };
            assert_eq!((failed, resident & 1), (0, 0));
            assert!(block == [0].repeat(SIZE));
            block.fill(1);
            std::hint::black_box(&block);
        }
    }

    #[test]
    fn only_a_busy_thread_takes_pages_of_mimalloc() {
        ONLY_BUSY_THREADS.store(true, Relaxed);
        for (is_busy, source) in [(false, Source::SystemOffset), (true, Source::Mimalloc)] {
            IS_MARKED_BUSY.set(is_busy);
            // They are all held, so that each has an address of its own.
            let mut blocks: Vec<_> = (1..=SMALL).map(|size| vec![0_u8; size]).collect();
            for block in &mut blocks {
                let (layout, start) = (Layout::for_value(&block[..]), block.as_mut_ptr());
                assert_eq!(Source::of_block(start, layout), source);
                assert_eq!(is_mimallocs(start), is_busy);
                assert_eq!((block[0], block[block.len() - 1]), (0, 0));
            }
            let mut aligned = vec![1_u128];
            assert_eq!(is_mimallocs(aligned.as_mut_ptr().cast()), is_busy);
        }
    }
}
