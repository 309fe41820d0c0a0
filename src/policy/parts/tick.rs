//! Logical time. Policies have no clock: time advances by one tick for each request.

/// The number of requests that a cache had seen at some moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Tick(u64);

/// The low 32 bits of a [`Tick`], for records of which there is one for each entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShortTick(u32);

impl Tick {
    pub fn advance(&mut self) {
        self.0 += 1;
    }

    /// The requests from the start up to this moment.
    pub fn requests(self) -> u64 {
        self.0
    }

    pub fn after(self, requests: u64) -> Self {
        Self(self.0 + requests)
    }

    pub fn short(self) -> ShortTick {
        ShortTick(self.0 as u32)
    }

    /// The requests since `earlier`. It wraps after 2³², which only misplaces one idle entry.
    pub fn since(self, earlier: ShortTick) -> u32 {
        (self.0 as u32).wrapping_sub(earlier.0)
    }

    /// The full form of a moment that is not later than this one.
    pub fn widen(self, earlier: ShortTick) -> Self {
        Self(self.0.saturating_sub(self.since(earlier).into()))
    }
}
