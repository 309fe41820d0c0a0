//! The cost of each policy with ten thousand entries and with a million.
//!
//! `cargo bench --bench policies -- request/lru/` runs one of them. `request` is a whole workload;
//! `hit` follows the same popularity, `update` and `remove` take any entry, `insert` a new object.

use std::cell::{LazyCell, RefCell};
use std::hint::black_box;
use std::time::{Duration, Instant};

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use pannier::policy::{Access, Evictor, Id, Objective, Spec, table};

#[global_allocator]
static ALLOCATOR: pannier::Allocator = pannier::Allocator;

const SIZES: [u64; 2] = [10_000, 1_000_000];
/// Operations between two readings of the clock.
const BATCH: u64 = 1000;

/// A full cache, and requests for four times as many objects as it holds.
struct Cache {
    evictor: Evictor,
    entries: u64,
    random: fastrand::Rng,
    now: u64,
    /// Ids that were resident when last listed, in random order.
    residents: Vec<Id>,
    evicted: Vec<Id>,
}

impl Cache {
    fn full(spec: &Spec, entries: u64) -> Self {
        let mut cache = Self {
            evictor: Evictor::new(spec, entries * 1000, Objective::Objects),
            entries,
            random: fastrand::Rng::with_seed(1),
            now: 0,
            residents: Vec::new(),
            evicted: Vec::new(),
        };
        for rank in (0..entries).rev() {
            let access = cache.access(rank);
            cache.admit(&access);
        }
        for _ in 0..entries {
            let access = cache.popular();
            cache.request(&access);
        }
        cache
    }

    fn access(&mut self, id: Id) -> Access {
        self.now += 1;
        Access {
            id,
            size: 500 + id.wrapping_mul(0x9e37_79b9) % 1001,
            group: id,
            next_use: self.now + self.random.u64(..=id),
            ..Access::default()
        }
    }

    /// A request from a Zipf distribution with exponent 0.8, by inverting its integral.
    fn popular(&mut self) -> Access {
        let rank = self.random.f64().powi(5) * (4 * self.entries) as f64;
        self.access(rank as u64)
    }

    /// A request for an object that is all but certain never to have been seen.
    fn unseen(&mut self) -> Access {
        let id = self.random.u64(1 << 40..1 << 62);
        self.access(id)
    }

    /// The first resident that the workload asks for, or else any.
    fn popular_resident(&mut self) -> Access {
        (0..16)
            .find_map(|_| Some(self.popular()).filter(|it| self.evictor.contains(it.id)))
            .unwrap_or_else(|| self.any_resident())
    }

    fn any_resident(&mut self) -> Access {
        loop {
            match self.residents.pop() {
                Some(id) if self.evictor.contains(id) => return self.access(id),
                Some(_) => {}
                None => {
                    self.residents.extend(self.evictor.ids());
                    self.random.shuffle(&mut self.residents);
                }
            }
        }
    }

    fn request(&mut self, access: &Access) {
        if !self.evictor.hit(access) {
            self.admit(access);
        }
        self.evictor.close(access.id, access.client);
    }

    fn hit(&mut self, access: &Access) {
        black_box(self.evictor.hit(access));
    }

    fn admit(&mut self, access: &Access) {
        self.evicted.clear();
        self.evictor
            .admit(access, &mut |_| false, &mut self.evicted);
    }

    /// A new version with another size.
    fn update(&mut self, access: &Access) {
        let size = self.random.u64(500..=1500);
        self.admit(&Access { size, ..*access });
    }

    fn remove(&mut self, access: &Access) {
        black_box(self.evictor.remove(access.id));
    }

    /// Times `count` operations, without the time taken to choose them or to refill the cache.
    fn time(&mut self, count: u64, operation: &Operation) -> Duration {
        let mut total = Duration::ZERO;
        for done in (0..count).step_by(BATCH as usize) {
            let len = BATCH.min(count - done);
            let batch: Vec<_> = (0..len).map(|_| (operation.choose)(self)).collect();
            let start = Instant::now();
            batch.iter().for_each(|it| (operation.run)(self, it));
            total += start.elapsed();
            if operation.name == "remove" {
                batch.iter().for_each(|it| self.admit(it));
            }
        }
        total
    }
}

struct Operation {
    name: &'static str,
    choose: fn(&mut Cache) -> Access,
    run: fn(&mut Cache, &Access),
}

#[rustfmt::skip]
const OPERATIONS: [Operation; 5] = [
    Operation { name: "request", choose: Cache::popular, run: Cache::request },
    Operation { name: "hit", choose: Cache::popular_resident, run: Cache::hit },
    Operation { name: "update", choose: Cache::any_resident, run: Cache::update },
    Operation { name: "remove", choose: Cache::any_resident, run: Cache::remove },
    Operation { name: "insert", choose: Cache::unseen, run: Cache::admit },
];

fn policies(criterion: &mut Criterion) {
    for row in table() {
        let spec = row.name.parse().expect("a row's name is a policy");
        for entries in SIZES {
            // Filling takes seconds, so it is left undone for what the filter skips.
            let cache = LazyCell::new(|| RefCell::new(Cache::full(&spec, entries)));
            for operation in &OPERATIONS {
                criterion.benchmark_group(operation.name).bench_function(
                    BenchmarkId::new(row.name, entries),
                    |bencher| {
                        let mut cache = cache.borrow_mut();
                        bencher.iter_custom(|count| cache.time(count, operation));
                    },
                );
            }
        }
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default()
        .sample_size(10)
        .nresamples(2000)
        .warm_up_time(Duration::from_millis(100))
        .measurement_time(Duration::from_millis(300));
    targets = policies
}
criterion_main!(benches);
