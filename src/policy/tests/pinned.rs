//! Every policy's exact hits on two small generated traces, so that no change goes unnoticed.
//! `benches/reference.py` is what ties these policies to other implementations.

use std::collections::HashMap;

use super::*;

/// Hits with objects of one size, and of many.
#[rustfmt::skip]
const HITS: &[(&str, usize, usize)] = &[
    ("rand", 1162, 727),
    ("fifo", 999, 721),
    ("clock", 1109, 850),
    ("lru", 1088, 824),
    ("mru", 432, 319),
    ("lfu", 1285, 1005),
    ("sieve", 1284, 1033),
    ("slru", 1272, 1005),
    ("2q", 1184, 987),
    ("s3-fifo", 1265, 1051),
    ("arc", 1222, 999),
    ("lirs", 1248, 837),
    ("w-tinylfu", 1300, 1056),
    ("mq", 1185, 1019),
    ("fbr", 1190, 956),
    ("lrfu", 1104, 880),
    ("lru-k", 1202, 966),
    ("lrd1", 1136, 852),
    ("lrd2", 1079, 814),
    ("lru-lfu", 1108, 832),
    ("crash", 692, 560),
    ("lru-min", 1088, 800),
    ("lru-threshold", 1088, 879),
    ("gds", 1088, 1031),
    ("gdsf", 1167, 1127),
    ("inter", 1091, 866),
    ("intra", 1088, 824),
    ("both", 1091, 866),
    ("lfu-ss", 1305, 985),
    ("lrfu-ss", 1103, 843),
    ("demand", 1248, 1298),
    ("hit-density", 1237, 1170),
    ("auto", 1385, 1298),
    ("opt", 1801, 1380),
];

/// Skewed requests, a loop and a scan, with a backend that hints at what this one client has read.
fn trace(size: fn(Id) -> u64) -> Vec<Access> {
    let ids = skewed(400, 1)
        .take(1200)
        .chain((0..400).map(|n| 500 + n % 50))
        .chain(1000..1200)
        .chain(skewed(400, 2).take(1200));
    let mut reads = HashMap::new();
    let hinted = |(total, id)| {
        let reads = *reads.entry(id).and_modify(|n| *n += 1).or_insert(1);
        let hint = Some(Hint {
            reads,
            writes: 0,
            total,
        });
        Access {
            hint,
            ..object(id, size(id))
        }
    };
    let mut trace: Vec<_> = (1..).zip(ids).map(hinted).collect();
    let mut next = HashMap::new();
    for (time, access) in trace.iter_mut().enumerate().rev() {
        access.next_use = next.insert(access.id, time as u64).unwrap_or(u64::MAX);
    }
    trace
}

#[test]
fn every_policy_gives_its_known_hits() {
    let (even, uneven) = (trace(|_| 1), trace(|id| 1 + parts::mix(id) % 150));
    let measure = |row: &Row| {
        let hits = |capacity, trace| hits(&mut evictor(row.name, capacity), trace);
        (row.name, hits(40, &even), hits(1200, &uneven))
    };
    assert_eq!(table().iter().map(measure).collect::<Vec<_>>(), HITS);
}

#[test]
fn a_shadow_hits_as_often_as_a_real_cache_when_sizes_differ() {
    let trace = trace(|id| 1 << (parts::mix(id) % 11));
    for row in table() {
        let mut shadows = Shadows::new(&[row.name.parse().unwrap()], 20_000, Objective::Objects);
        for access in &trace {
            shadows.request(access);
            shadows.close(access.id, access.client);
        }
        let (_, score) = shadows.scores().next().unwrap();
        let real = hits(&mut evictor(row.name, 20_000), &trace);
        assert_eq!(score.hits, real as u64, "{}", row.name);
    }
}
