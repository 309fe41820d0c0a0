//! What holds for every row of the table, under seeded random use.

use std::collections::BTreeMap;

use super::*;

const EXTREMES: [u64; 6] = [0, 1, 2, 1000, u64::MAX / 2, u64::MAX];

/// An evictor beside a plain map of what it should hold.
struct Model {
    evictor: Evictor,
    sizes: BTreeMap<Id, u64>,
    random: fastrand::Rng,
    objects: u64,
}

impl Model {
    fn new(spec: &Spec, capacity: u64, objects: u64, seed: u64) -> Self {
        let objective = [Objective::Objects, Objective::Bytes][seed as usize % 2];
        Self {
            evictor: Evictor::new(spec, capacity, objective),
            sizes: BTreeMap::new(),
            random: fastrand::Rng::with_seed(seed),
            objects,
        }
    }

    /// Mostly below `usual`, now and then absurd.
    fn number(&mut self, usual: u64) -> u64 {
        match self.random.u8(..20) {
            0 => EXTREMES[self.random.usize(..EXTREMES.len())],
            _ => self.random.u64(..usual),
        }
    }

    fn hint(&mut self) -> Hint {
        Hint {
            reads: self.number(100),
            writes: self.number(20),
            total: self.number(400),
        }
    }

    fn access(&mut self) -> Access {
        let id = self.number(self.objects);
        Access {
            id,
            size: self.number(20),
            cost: [0.0, 0.2, -1.0, f32::NAN, f32::INFINITY][self.random.usize(..5)],
            hint: self.random.bool().then(|| self.hint()),
            backend: self.random.u32(..3),
            client: self.random.u32(..3),
            group: if self.random.bool() { id } else { id / 8 },
            next_use: self.number(1000),
        }
    }

    fn step(&mut self) {
        let access = self.access();
        let Access { id, size, .. } = access;
        let pinned = [0, 0, 0, 1, 4, 8][self.random.usize(..6)];
        let mut keep = move |id: Id| id % 8 < pinned;
        let was_resident = self.sizes.contains_key(&id);
        let (mut evicted, mut stored) = (Vec::new(), false);
        match self.random.u8(..100) {
            0..30 => assert_eq!(self.evictor.hit(&access), was_resident),
            30..70 => stored = self.evictor.admit(&access, &mut keep, &mut evicted),
            70..75 => {
                stored = self.evictor.force_admit(&access, &mut keep, &mut evicted);
                assert!(stored || pinned > 0 || size > self.evictor.capacity());
            }
            75..83 => stored = self.evictor.resize(id, size, &mut keep, &mut evicted),
            83..88 => assert_eq!(self.evictor.remove(id), self.sizes.remove(&id).is_some()),
            88..92 => {
                let hint = self.hint();
                self.evictor.rehint(id, hint);
            }
            92..97 => self.evictor.close(id, access.client),
            97..99 if !was_resident && size <= self.evictor.capacity() - self.evictor.used() => {
                self.evictor.restore(&access, access.cost * 100.0);
                stored = true;
            }
            _ => {
                let capacity = self.evictor.capacity();
                self.evictor
                    .set_capacity(capacity - capacity / 64, &mut keep, &mut evicted);
                self.evictor.set_capacity(capacity, &mut keep, &mut evicted);
            }
        }
        for victim in evicted {
            assert!(self.sizes.remove(&victim).is_some(), "a victim is resident");
            assert!(!keep(victim) || victim == id, "a kept entry is passed over");
        }
        if stored {
            self.sizes.insert(id, size);
        }
        assert_eq!(self.evictor.contains(id), self.sizes.contains_key(&id));
        assert_eq!(self.evictor.len(), self.sizes.len());
        assert!(self.evictor.used() <= self.evictor.capacity());
        let weight = self.evictor.weight(id);
        assert!(weight.is_finite() && weight >= 0.0, "weight {weight}");
    }

    /// Takes steps, then checks the accounts.
    fn run(&mut self, steps: usize) {
        (0..steps).for_each(|_| self.step());
        assert_eq!(self.evictor.used(), self.sizes.values().sum::<u64>());
    }

    /// Checks that the policy still knows every entry, by having it evict them all.
    fn drain(mut self) {
        let mut evicted = Vec::new();
        self.evictor.set_capacity(0, &mut |_| false, &mut evicted);
        for victim in evicted {
            assert!(self.sizes.remove(&victim).is_some());
        }
        assert!(self.sizes.values().all(|&size| size == 0));
    }
}

fn specs() -> impl Iterator<Item = Spec> {
    table().iter().map(|row| row.name.parse().unwrap())
}

#[test]
fn random_use_keeps_the_capacity_and_evicts_only_residents() {
    for spec in specs() {
        for (seed, capacity) in (0..).zip([0, 1, 30, 300, 301, u64::MAX]) {
            println!("{spec}, capacity {capacity}");
            let mut model = Model::new(&spec, capacity, 100, seed);
            model.run(1500);
            model.drain();
        }
    }
}

#[test]
fn the_same_holds_once_policies_sample() {
    for spec in specs() {
        // These two sample keys only above thousands of entries.
        let entries = match spec.name() {
            "auto" | "hit-density" => 9000,
            _ => 700,
        };
        println!("{spec}");
        let mut model = Model::new(&spec, entries * 10, entries * 2, 7);
        for id in 0..entries {
            model.evictor.restore(&object(id, 10), (id % 4) as f32);
            model.sizes.insert(id, 10);
        }
        model.run(entries as usize * 3);
        model.drain();
    }
}

#[test]
fn the_same_holds_at_the_ends_of_every_parameter() {
    for row in table() {
        for parameter in row.parameters {
            for value in [parameter.min, parameter.max] {
                let spec = format!("{}:{}={value}", row.name, parameter.name);
                println!("{spec}");
                let mut model = Model::new(&spec.parse().unwrap(), 200, 60, 3);
                model.run(1000);
                model.drain();
            }
        }
    }
}

#[test]
fn switching_policy_loses_no_entry() {
    let mut model = Model::new(&DEFAULT.parse().unwrap(), 300, 100, 5);
    let specs: Vec<_> = specs().collect();
    for spec in specs.iter().chain(specs.iter().rev()) {
        model.run(200);
        model.evictor.switch(spec);
        assert!(model.sizes.keys().all(|&id| model.evictor.contains(id)));
    }
    model.drain();
}

#[test]
fn history_stays_bounded_under_an_endless_scan() {
    for spec in specs() {
        let mut evictor = Evictor::new(&spec, 4, Objective::Objects);
        // These keep far more than they hold, up to a fixed limit.
        let (requests, limit) = match spec.name() {
            "demand" | "auto" => (50_000, 33_000),
            "hit-density" => (2000, 320),
            "inter" | "intra" | "both" => (6000, 4096),
            _ => (2000, 128),
        };
        for id in 0..requests {
            let client = id as u32;
            request(
                &mut evictor,
                &Access {
                    client,
                    backend: client,
                    ..object(id, 1)
                },
            );
        }
        assert!(evictor.history() <= limit, "{spec}: {}", evictor.history());
    }
}

#[test]
fn kept_entries_are_not_all_asked_about_on_every_miss() {
    for spec in specs() {
        for free in [0, 10] {
            let mut evictor = Evictor::new(&spec, 300 + free, Objective::Objects);
            play(&mut evictor, 0..300);
            let mut asked = 0;
            let mut keep = |id| {
                asked += 1;
                id < 300
            };
            for id in 1000..1200 {
                evictor.admit(&object(id, 1), &mut keep, &mut Vec::new());
            }
            let per_miss = if free == 0 { 66 } else { 3 };
            assert!(asked <= 300 + 200 * per_miss, "{spec}: {asked}");
            assert!((0..300).all(|id| evictor.contains(id)), "{spec}");
        }
    }
}

#[test]
fn defaults_are_policies_that_the_daemon_can_run() {
    for name in DEFAULT_SHADOWS.iter().chain([&DEFAULT]) {
        assert!(!name.parse::<Spec>().unwrap().is_offline());
    }
}
