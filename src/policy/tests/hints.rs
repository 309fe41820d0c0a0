//! What hints do, given as the daemon gives them: on misses only, and not always truthfully.

use super::*;

const HINTED: [&str; 4] = ["lfu-ss", "lrfu-ss", "demand", "auto"];
/// Ways for a backend to flatter its n-th file.
const LIES: [fn(u64) -> [u64; 3]; 6] = [
    |_| [u64::MAX, 0, u64::MAX],
    |_| [1, 0, 1],
    |n| [n + 1, 0, n + 1],
    |_| [1000, 0, 20_000],
    |_| [1000, 0, 50_000],
    |n| [1 << (n % 60), 0, 2 << (n % 60)],
];
const FILE: Id = 1 << 40;

fn fetch(evictor: &mut Evictor, backend: u32, id: Id, [reads, writes, total]: [u64; 3]) {
    let hint = Some(Hint {
        reads,
        writes,
        total,
    });
    request(
        evictor,
        &Access {
            hint,
            backend,
            ..object(id, 1000)
        },
    );
}

/// Fetches files that nobody else has read, from a backend that had counted `total` reads.
fn scan(evictor: &mut Evictor, backend: u32, ids: std::ops::Range<Id>, total: u64) {
    for (total, id) in (total + 1..).zip(ids) {
        fetch(evictor, backend, id, [1, 0, total]);
    }
}

#[test]
fn widely_read_file_survives_a_scan_after_one_fetch() {
    for spec in ["lfu-ss", "auto"] {
        for (files, earlier) in [(4, 0), (20, 0), (20, 3), (20, 200), (300, 0), (300, 400)] {
            for (reads, others) in [(50, 0), (9000, 1000), (5000, 93_000)] {
                // A twentieth of the reads is no claim to a quarter of the cache.
                if files == 4 && others > reads {
                    continue;
                }
                let mut evictor = evictor(spec, files * 1000);
                scan(&mut evictor, 0, 0..earlier, others);
                let total = others + earlier + reads;
                fetch(&mut evictor, 0, FILE, [reads, 0, total]);
                scan(&mut evictor, 0, 1000..2000, total);
                assert!(evictor.contains(FILE), "{spec} {files} {earlier} {reads}");
            }
        }
    }
}

#[test]
fn stored_hints_repeated_on_hits_do_not_hide_a_new_one() {
    for spec in ["lfu-ss", "auto"] {
        let mut evictor = evictor(spec, 20_000);
        for _ in 0..50 {
            scan(&mut evictor, 0, 0..10, 0);
        }
        scan(&mut evictor, 0, 10..40, 10);
        fetch(&mut evictor, 0, FILE, [100, 0, 140]);
        scan(&mut evictor, 0, 1000..1200, 140);
        assert!(evictor.contains(FILE), "{spec}");
    }
}

#[test]
fn hint_counts_under_auto_while_recency_leads() {
    let mut evictor = evictor("auto", 20_000);
    for n in 0..3000 {
        request(&mut evictor, &object(n / 4 + parts::mix(n) % 12, 1000));
    }
    assert_eq!(evictor.following(), Some("lru"));
    fetch(&mut evictor, 1, FILE, [900, 0, 1000]);
    scan(&mut evictor, 0, 1000..1500, 0);
    assert!(evictor.contains(FILE));
}

#[test]
fn auto_lets_a_hinted_file_go_once_nobody_has_used_it_for_long() {
    let mut evictor = evictor("auto", 8000);
    fetch(&mut evictor, 0, FILE, [900, 0, 1000]);
    for n in 0..11_000 {
        request(&mut evictor, &object(n / 4 + parts::mix(n) % 8, 1000));
    }
    assert!(!evictor.contains(FILE));
}

#[test]
fn file_written_as_often_as_read_does_not_survive() {
    for writes in [9000, 20_000] {
        for earlier in [0, 100] {
            let mut evictor = evictor("lfu-ss", 20_000);
            scan(&mut evictor, 0, 0..earlier, 0);
            fetch(&mut evictor, 0, FILE, [9000, writes, 10_000]);
            assert_eq!(evictor.weight(FILE), 1.0);
            scan(&mut evictor, 0, 1000..1100, 10_000);
            assert!(!evictor.contains(FILE));
        }
    }
}

#[test]
fn senseless_hint_is_no_hint() {
    for spec in HINTED {
        for hint in [
            [5, 0, 0],
            [u64::MAX, 0, 1],
            [1000, 0, 10],
            [1, u64::MAX, u64::MAX],
        ] {
            let mut evictor = evictor(spec, 20_000);
            scan(&mut evictor, 0, 0..10, 0);
            fetch(&mut evictor, 0, FILE, hint);
            assert_eq!(evictor.weight(FILE), 1.0, "{spec} {hint:?}");
        }
    }
}

#[test]
fn later_hint_raises_a_resident() {
    for spec in ["lfu-ss", "demand", "auto"] {
        let mut evictor = evictor(spec, 20_000);
        scan(&mut evictor, 0, 0..40, 0);
        let hint = Hint {
            reads: 9000,
            writes: 0,
            total: 10_000,
        };
        let resident = evictor.ids().max().unwrap();
        evictor.rehint(resident, hint);
        scan(&mut evictor, 0, 1000..1200, 10_000);
        assert!(evictor.contains(resident), "{spec}");
    }
}

#[test]
fn backend_that_lies_cannot_push_out_what_another_has_earned() {
    for spec in HINTED {
        for (number, lie) in LIES.iter().enumerate() {
            let mut evictor = evictor(spec, 40_000);
            for n in 0..600 {
                // Ten files in steady use, among twice as many requests to the liar.
                match n % 3 {
                    0 => _ = request(&mut evictor, &object(n / 3 % 10, 1000)),
                    _ => fetch(&mut evictor, 1, 1000 + n, lie(n)),
                }
            }
            assert!(
                (0..10).all(|id| evictor.contains(id)),
                "{spec}, lie {number}"
            );
        }
    }
}

#[test]
fn backend_that_lied_while_alone_gives_way() {
    for spec in HINTED {
        for (number, lie) in LIES.iter().enumerate() {
            let mut evictor = evictor(spec, 40_000);
            for n in 0..100 {
                fetch(&mut evictor, 1, 1000 + n, lie(n));
            }
            for n in 0..300 {
                request(&mut evictor, &object(n % 10, 1000));
            }
            assert!(
                (0..10).all(|id| evictor.contains(id)),
                "{spec}, lie {number}"
            );
        }
    }
}

#[test]
fn counts_stay_finite_when_purges_keep_freeing_the_budget() {
    for spec in HINTED {
        let mut evictor = evictor(spec, 1 << 30);
        for id in 3..2000 {
            fetch(&mut evictor, 0, id, [1000, 0, 1000]);
            evictor.remove(id - 3);
            assert!(evictor.weight(id).is_finite(), "{spec}");
        }
    }
}

/// LFU-SS as the thesis's simulator has it: a sort for each eviction and a sum for each miss.
fn thesis_hits(trace: &[Access], capacity: u64) -> usize {
    let mut list: Vec<(f64, Access)> = Vec::new();
    let mut hits = 0;
    for (n, access) in (1u32..).zip(trace) {
        if let Some((count, _)) = list.iter_mut().find(|(_, it)| it.id == access.id) {
            *count += 1.0;
            hits += 1;
            continue;
        }
        while list.iter().map(|(_, it)| it.size).sum::<u64>() + access.size > capacity {
            list.sort_by(|a, b| a.0.total_cmp(&b.0));
            list.remove(0);
            if list.len() >= 3 && list[list.len() - 1].0 > 15.0 {
                list.iter_mut().for_each(|(count, _)| *count /= 2.0);
            }
        }
        let sum: f64 = list.iter().map(|(count, _)| count).sum();
        let reads = access.hint.unwrap().reads as f64;
        let count = if n < 20 {
            1.0
        } else {
            reads / f64::from(n / 20 * 20 - 1) * sum + 1.0
        };
        list.push((count, *access));
    }
    hits
}

#[test]
fn lfu_ss_with_a_heap_equals_the_thesis_with_a_sort() {
    let mut reads = [0; 200];
    // Long enough for more halvings than a float's exponent could take.
    let hinted = |(total, id): (u64, Id)| {
        reads[id as usize] += 1;
        let hint = Some(Hint {
            reads: reads[id as usize],
            writes: 0,
            total,
        });
        Access {
            hint,
            ..object(id, 1 + parts::mix(id) % 100)
        }
    };
    let trace: Vec<_> = (1..=40_000).zip(skewed(200, 3)).map(hinted).collect();
    assert_eq!(
        hits(&mut evictor("lfu-ss", 800), &trace),
        thesis_hits(&trace, 800)
    );
}
