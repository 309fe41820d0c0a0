//! One pass over a trace: caches of one policy and capacity around one backend.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::backend::Backend;
use super::revalidator::Revalidator;
use super::trace::{Request, Trace};
use super::{Case, Model, Tally};
use crate::clock::Timestamp;
use crate::policy::{Access, Evictor, Id};

/// Requests between two updates of the shared progress count.
const PROGRESS_STEP: usize = 4096;

struct Cache<'a> {
    evictor: Evictor,
    revalidator: Option<Revalidator<'a>>,
    /// Responses that are still being sent: when each ends, its object and its client.
    open: BinaryHeap<Reverse<(Timestamp, Id, u32)>>,
    evicted: Vec<Id>,
}

/// `next_uses` may be empty unless the policy is offline.
pub fn replay(
    trace: &Trace,
    model: &Model,
    case: &Case,
    next_uses: &[u64],
    progress: &AtomicU64,
) -> Tally {
    let mut backend = Backend::new(trace);
    if model.primed {
        backend.prime(trace);
    }
    let mut caches: Vec<_> = (0..model.caches.get())
        .map(|_| Cache {
            evictor: Evictor::new(&case.policy, case.capacity, model.objective),
            revalidator: case.mode.map(|mode| Revalidator::new(mode, trace, model)),
            open: BinaryHeap::new(),
            evicted: Vec::new(),
        })
        .collect();
    let mut tally = Tally::default();
    for (index, request) in trace.requests.iter().enumerate() {
        if request.write {
            caches
                .iter_mut()
                .for_each(|cache| cache.before_write(request, &backend, &mut tally));
            backend.write(request.object);
        } else {
            let cache = &mut caches[cache_of(trace, model, index)];
            if model.reports || !cache.evictor.contains(request.object.into()) {
                backend.read(request.object);
            }
            let object = trace.objects[request.object as usize];
            let access = Access {
                id: request.object.into(),
                size: object.size,
                cost: model.link.seconds(1, object.size.into()) as f32,
                hint: model.hints.then(|| backend.hint(request.object)),
                backend: 0,
                client: request.client,
                group: object.group,
                next_use: next_uses.get(index).copied().unwrap_or(u64::MAX),
            };
            cache.read(request, &access, &backend, &mut tally);
        }
        if (index + 1) % PROGRESS_STEP == 0 {
            progress.fetch_add(PROGRESS_STEP as u64, Ordering::Relaxed);
        }
    }
    for revalidator in caches
        .iter_mut()
        .filter_map(|cache| cache.revalidator.as_mut())
    {
        revalidator.check_due(trace.end(), &backend, &mut tally);
    }
    progress.fetch_add(
        (trace.requests.len() % PROGRESS_STEP) as u64,
        Ordering::Relaxed,
    );
    tally
}

/// Clients are assigned to the caches round robin. In a trace without clients, requests are.
fn cache_of(trace: &Trace, model: &Model, index: usize) -> usize {
    match model.caches.get() as usize {
        1 => 0,
        caches if trace.clients == 0 => index % caches,
        caches => trace.requests[index].client as usize % caches,
    }
}

impl Cache<'_> {
    fn before_write(&mut self, request: &Request, backend: &Backend, tally: &mut Tally) {
        match &mut self.revalidator {
            Some(revalidator) => revalidator.check_due(request.time, backend, tally),
            None => _ = self.evictor.remove(request.object.into()),
        }
    }

    fn read(&mut self, request: &Request, access: &Access, backend: &Backend, tally: &mut Tally) {
        while let Some(&Reverse((end, id, client))) = self.open.peek()
            && end <= request.time
        {
            self.open.pop();
            self.evictor.close(id, client);
        }
        if let Some(revalidator) = &mut self.revalidator {
            revalidator.check_due(request.time, backend, tally);
        }
        let hit = if self.evictor.hit(access) {
            self.revalidator
                .as_mut()
                .is_none_or(|revalidator| revalidator.serves_from_copy(request, backend, tally))
        } else {
            self.store(request, access, backend, tally);
            false
        };
        match request.elapsed.get() {
            Duration::ZERO => self.evictor.close(access.id, access.client),
            open => self
                .open
                .push(Reverse((request.time + open, access.id, access.client))),
        }
        tally.reads += 1;
        tally.bytes += u128::from(access.size);
        if hit {
            tally.hits += 1;
            tally.hit_bytes += u128::from(access.size);
        }
    }

    fn store(&mut self, request: &Request, access: &Access, backend: &Backend, tally: &mut Tally) {
        self.evicted.clear();
        let stored = self
            .evictor
            .admit(access, &mut |_| false, &mut self.evicted);
        tally.evictions += self.evicted.len() as u64;
        tally.evicting_misses += u64::from(!self.evicted.is_empty());
        if let Some(revalidator) = &mut self.revalidator {
            self.evicted
                .iter()
                .for_each(|&victim| revalidator.forget(victim));
            if stored {
                revalidator.download(access.id, request.time, backend);
            }
        }
    }
}

/// For each read, the position of the same cache's next read of that object. It is `u64::MAX`
/// if there is none, or if a write comes first and makes the copy useless.
pub fn next_uses(trace: &Trace, model: &Model) -> Vec<u64> {
    let mut next_write = vec![usize::MAX; trace.objects.len()];
    let mut next_read = foldhash::HashMap::default();
    let mut uses = vec![u64::MAX; trace.requests.len()];
    for (index, request) in trace.requests.iter().enumerate().rev() {
        let written = &mut next_write[request.object as usize];
        if request.write {
            *written = index;
        } else if let Some(next) = next_read.insert(
            (cache_of(trace, model, index) as u32, request.object),
            index,
        ) && next < *written
        {
            uses[index] = next as u64;
        }
    }
    uses
}
