//! Notes how a connection's requests spell their fields, for a gateway to pass them on unchanged.

use crate::message::Framing;
use crate::observed::Observer;

pub(super) struct SpellingObserver {
    framing: Framing,
    /// The start of a line whose end has not been read.
    unfinished: Vec<u8>,
}

impl SpellingObserver {
    pub fn new(framing: Framing) -> Self {
        let unfinished = Vec::new();
        Self {
            framing,
            unfinished,
        }
    }

    pub fn is_between_requests(&self) -> bool {
        self.framing.is_between_requests()
    }
}

impl Observer for SpellingObserver {
    fn on_read(&mut self, bytes: &[u8]) {
        if self.unfinished.is_empty() {
            let passed = self.framing.pass(bytes, |_| false);
            self.unfinished.extend_from_slice(&bytes[passed..]);
        } else {
            self.unfinished.extend_from_slice(bytes);
            let passed = self.framing.pass(&self.unfinished, |_| false);
            self.unfinished = self.unfinished.split_off(passed);
        }
    }
}
