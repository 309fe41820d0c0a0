//! Requests that are ready together take each stage together.
//!
//! All the code that a request runs does not fit in a processor's caches, but that of one stage
//! does. So before a [`Stage`], a task lets the other ready ones catch up. A client on this machine
//! is then also woken once for a batch, and not for every response. A request that comes alone waits
//! for nothing.

use std::cell::Cell;
use std::future::poll_fn;
use std::task::Poll;

#[derive(Clone, Copy)]
pub enum Stage {
    /// Acting on a backend's answer.
    Answer,
    /// Writing a response to an HTTP/1 client.
    Write,
}

thread_local! {
    /// A bit for each stage that this thread has reached since it last waited for events.
    static REACHED: Cell<u8> = const { Cell::new(0) };
}

/// For the runtime to call whenever one of its threads wakes.
pub fn thread_woke() {
    REACHED.set(0);
}

impl Stage {
    /// Whether a request that has come to this stage should let the other ready tasks run first.
    pub fn should_yield(self) -> bool {
        let bit = 1 << self as u8;
        REACHED.replace(REACHED.get() | bit) & bit != 0
    }

    /// Lets them, if it should. tokio's `yield_now` would also poll for I/O, at the cost of a system
    /// call.
    pub async fn gather(self) {
        let mut yields = self.should_yield();
        poll_fn(|cx| match std::mem::take(&mut yields) {
            true => {
                cx.waker().wake_by_ref();
                Poll::Pending
            }
            false => Poll::Ready(()),
        })
        .await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_that_is_not_alone_at_its_stage_yields() {
        for _ in 0..2 {
            thread_woke();
            assert!(!Stage::Answer.should_yield() && !Stage::Write.should_yield());
            assert!(Stage::Answer.should_yield() && Stage::Write.should_yield());
        }
    }
}
