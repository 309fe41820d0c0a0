//! The modelled backend: counters that all clients share, as `pannier origin` keeps them.

use super::trace::Trace;
use crate::policy::Hint;

#[derive(Clone, Copy, Default)]
struct Counts {
    reads: u64,
    /// Also the version: the model never ages its counters.
    writes: u64,
}

pub struct Backend {
    objects: Vec<Counts>,
    total: u64,
}

impl Backend {
    pub fn new(trace: &Trace) -> Self {
        Self {
            objects: vec![Counts::default(); trace.objects.len()],
            total: 0,
        }
    }

    /// Counts a whole trace, as if the period before it had been alike.
    pub fn prime(&mut self, trace: &Trace) {
        for request in &trace.requests {
            if request.write {
                self.write(request.object)
            } else {
                self.read(request.object)
            }
        }
    }

    pub fn read(&mut self, object: u32) {
        self.objects[object as usize].reads += 1;
        self.total += 1;
    }

    pub fn write(&mut self, object: u32) {
        self.objects[object as usize].writes += 1;
    }

    pub fn version(&self, object: u32) -> u64 {
        self.objects[object as usize].writes
    }

    pub fn hint(&self, object: u32) -> Hint {
        let Counts { reads, writes } = self.objects[object as usize];
        Hint {
            reads,
            writes,
            total: self.total,
        }
    }
}
