//! The switches that a user turns while the proxy runs.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::Unsaved;

pub(in crate::cache) struct Switches {
    offline: AtomicBool,
    metered: AtomicBool,
    recording: AtomicBool,
    /// The user, not the settings, said that the link is metered. Only that is saved.
    user_chose_metered: AtomicBool,
    unsaved: Unsaved,
}

impl Switches {
    pub(super) fn new(
        offline: bool,
        chose_metered: bool,
        set_metered: bool,
        unsaved: Unsaved,
    ) -> Self {
        Self {
            offline: offline.into(),
            metered: (chose_metered || set_metered).into(),
            recording: false.into(),
            user_chose_metered: chose_metered.into(),
            unsaved,
        }
    }

    pub fn is_offline(&self) -> bool {
        self.offline.load(Relaxed)
    }

    pub fn set_offline(&self, offline: bool) {
        self.offline.store(offline, Relaxed);
        self.unsaved.set();
    }

    pub fn is_metered(&self) -> bool {
        self.metered.load(Relaxed)
    }

    pub fn set_metered(&self, metered: bool) {
        self.metered.store(metered, Relaxed);
        self.user_chose_metered.store(metered, Relaxed);
        self.unsaved.set();
    }

    pub fn is_recording(&self) -> bool {
        self.recording.load(Relaxed)
    }

    pub fn set_recording(&self, recording: bool) {
        self.recording.store(recording, Relaxed);
    }

    pub(super) fn user_chose_metered(&self) -> bool {
        self.user_chose_metered.load(Relaxed)
    }
}
