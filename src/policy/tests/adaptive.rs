//! Shadows, and the policies that adapt to the traffic.

use super::*;

fn unit(ids: impl Iterator<Item = Id>) -> Vec<Access> {
    ids.map(|id| object(id, 1)).collect()
}

fn shadows(specs: &[&str], capacity: u64) -> Shadows {
    let specs: Vec<Spec> = specs.iter().map(|it| it.parse().unwrap()).collect();
    Shadows::new(&specs, capacity, Objective::Objects)
}

fn score(shadows: &Shadows) -> Score {
    shadows.scores().next().unwrap().1
}

#[test]
fn shadows_of_a_small_cache_are_exact() {
    let trace = unit(skewed(1000, 1).take(3000));
    let mut shadows = shadows(DEFAULT_SHADOWS, 100);
    trace.iter().for_each(|access| shadows.request(access));
    assert!(shadows.margins().all(|margin| margin == Margin::default()));
    for (spec, score) in shadows.scores() {
        let hits = hits(&mut evictor(spec.name(), 100), &trace) as u64;
        let (requests, bytes, evictions) = (3000, 3000, 2900 - hits);
        assert_eq!(
            score,
            Score {
                requests,
                hits,
                bytes,
                hit_bytes: hits,
                evictions
            },
            "{spec}"
        );
    }
}

#[test]
fn shadows_of_a_large_cache_come_within_a_point_and_never_count_down() {
    let trace = unit(skewed(200_000, 1).take(150_000));
    let mut shadows = shadows(&["lru"], 20_000);
    let mut before = Score::default();
    for access in &trace {
        shadows.request(access);
        let now = score(&shadows);
        assert!(
            now.hits >= before.hits && now.requests - now.hits >= before.requests - before.hits
        );
        before = now;
    }
    let exact = hits(&mut evictor("lru", 20_000), &trace) as u64;
    assert_eq!(before.requests, 150_000);
    let margin = shadows.margins().next().unwrap().hit_ratio;
    assert!(
        (before.hits.abs_diff(exact) as f64 / 150_000.0..0.05).contains(&margin),
        "{margin}"
    );
    assert!(before.hits != exact && before.hits.abs_diff(exact) < 1500);
}

#[test]
fn sample_widens_again_when_objects_grow() {
    let mut shadows = shadows(&["lru"], 100_000);
    (0..100_000).for_each(|id| shadows.restore(&object(id, 1), 1.0));
    let large = |n: u64| object(200_000 + n, 5000);
    (0..5000).for_each(|n| shadows.request(&large(n)));
    (0..1000).for_each(|n| shadows.request(&large(n % 10)));
    let before = score(&shadows).hits;
    (0..1000).for_each(|n| shadows.request(&large(n % 10)));
    assert_eq!(score(&shadows).hits - before, 1000);
}

#[test]
fn purge_reaches_the_shadows() {
    let mut shadows = shadows(&["lru"], 10);
    shadows.request(&object(1, 1));
    shadows.remove(1);
    shadows.request(&object(1, 1));
    assert_eq!(score(&shadows).hits, 0);
}

#[test]
fn auto_stays_near_the_best_policy_whatever_the_traffic() {
    let workloads = [
        ("skewed", unit(skewed(2000, 1).take(8000))),
        ("loop", unit((0..8000).map(|n| n % 250))),
        ("drift", unit((0..8000).map(|n| n / 5 + parts::mix(n) % 80))),
        (
            "shift",
            unit(
                (0..8000)
                    .zip(skewed(500, 2))
                    .map(|(n, id)| id + n / 4000 * 500),
            ),
        ),
    ];
    for (name, trace) in workloads {
        let hits = |spec| hits(&mut evictor(spec, 100), &trace);
        let best = ["lru", "lfu", "arc", "lirs", "s3-fifo", "w-tinylfu"]
            .map(hits)
            .into_iter()
            .max();
        assert!(
            Some(hits("auto") + trace.len() * 15 / 1000) >= best,
            "{name}"
        );
    }
}

#[test]
fn auto_does_not_flap_on_steady_traffic() {
    let mut evictor = evictor("auto", 100);
    let mut leaders = Vec::new();
    for id in skewed(2000, 4).take(20_000) {
        request(&mut evictor, &object(id, 1));
        leaders.push(evictor.following().unwrap().to_owned());
        leaders.dedup();
    }
    assert!(leaders.len() <= 3, "{leaders:?}");
}

#[test]
fn large_auto_follows_a_moving_working_set() {
    let mut evictor = evictor("auto", 9000);
    let drift = unit((0..80_000).map(|n| n / 3 + parts::mix(n) % 6000));
    let followed = hits(&mut evictor, &drift);
    assert_eq!(evictor.following(), Some("hit-density"));
    assert!(followed + drift.len() / 50 > hits(&mut self::evictor("lru", 9000), &drift));
}

#[test]
fn large_auto_keeps_part_of_a_loop_through_a_burst_of_new_traffic() {
    let mut evictor = evictor("auto", 10_000);
    play(&mut evictor, 0..15_000);
    // Each of these is requested again a little later, which `lru` alone would profit from.
    play(
        &mut evictor,
        (100_000..103_000).flat_map(|id| [id + 500, id]),
    );
    assert!(hits(&mut evictor, &unit(0..15_000)) > 6000);
}

#[test]
fn large_auto_falls_back_on_recency_when_the_past_misleads() {
    let mut evictor = evictor("auto", 10_000);
    let to_and_fro = || (0..25_000).chain((0..25_000).rev());
    play(&mut evictor, to_and_fro());
    // `lru` hits its 10,000 residents after each of the two turns.
    assert!(hits(&mut evictor, &unit(to_and_fro())) > 16_000);
}

/// Requests for `objects` keys from `first` on, in a random order.
fn even(first: Id, objects: u64, requests: u64) -> Vec<Access> {
    unit((0..requests).map(|n| first + parts::mix(first + n) % objects))
}

/// Hits on `trace` in a cache of 5,000 entries that has played `before`.
fn hits_after(spec: &str, before: &[Access], trace: &[Access]) -> usize {
    let mut evictor = evictor(spec, 5000);
    hits(&mut evictor, before);
    hits(&mut evictor, trace)
}

#[test]
fn large_auto_gives_way_to_a_new_working_set_soon_after_lru() {
    let (old, new) = (even(0, 4800, 20_000), even(1 << 20, 4800, 15_000));
    // Every twentieth request is for a few objects that stay in use throughout.
    let beside_steady = |trace: &[Access]| {
        let steady = even(1 << 30, 100, 1000);
        let mixed = trace.chunks(20).zip(steady.chunks(1));
        mixed.flat_map(|(a, b)| [a, b].concat()).collect::<Vec<_>>()
    };
    for (old, new) in [(beside_steady(&old), beside_steady(&new)), (old, new)] {
        let (auto, lru) = (
            hits_after("auto", &old, &new),
            hits_after("lru", &old, &new),
        );
        // A break is believed only after a quarter of the cache's entries in requests.
        assert!(auto + 1250 > lru, "{auto} against {lru}");
    }
}

#[test]
fn large_auto_keeps_popular_objects_through_a_scan() {
    let popular = even(0, 1000, 30_000);
    let scan = |first: Id| unit(first..first + 6000);
    let before = [scan(1 << 20), popular.clone(), scan(1 << 21)].concat();
    assert_eq!(hits_after("auto", &before, &popular[..1000]), 1000);
}

#[test]
fn large_auto_keeps_a_loop_whose_objects_are_read_twice_a_turn() {
    let turn = unit((0..12_000).flat_map(|n| [n + 1000, n]));
    let (before, trace) = (turn.repeat(2), turn.repeat(3));
    let (auto, lirs) = (
        hits_after("auto", &before, &trace),
        hits_after("lirs", &before, &trace),
    );
    assert!(auto + trace.len() / 50 > lirs, "{auto} against {lirs}");
}

#[test]
fn auto_runs_its_candidates_again_once_objects_have_grown() {
    let mut evictor = evictor("auto", 9000);
    play(&mut evictor, 0..9000);
    assert_eq!(evictor.following(), Some("hit-density"));
    (0..9000).for_each(|id| _ = evictor.remove(id));
    for id in 10_000..10_080 {
        request(&mut evictor, &object(id, 100));
    }
    assert_ne!(evictor.following(), Some("hit-density"));
    assert_eq!(evictor.len(), 80);
}

#[test]
fn hit_density_learns_what_hints_are_worth() {
    // Every tenth object is requested twice, 3,000 requests apart, and only those have other readers.
    let play = |hinted: bool| {
        let ids =
            (0..30_000).flat_map(|n: u64| [Some(n + 3000), n.is_multiple_of(10).then_some(n)]);
        let request = |(id, total): (Id, u64)| Access {
            hint: hinted.then_some(Hint {
                reads: if id.is_multiple_of(10) { 1000 } else { 1 },
                writes: 0,
                total,
            }),
            ..object(id, 1)
        };
        let trace: Vec<_> = ids.flatten().zip(1_000_000..).map(request).collect();
        hits(&mut evictor("hit-density", 500), &trace)
    };
    assert!(play(true) > 3 * play(false));
}

#[test]
fn cache_with_free_room_never_refuses() {
    for spec in ["auto", "demand"] {
        let mut evictor = evictor(spec, 1000);
        for id in skewed(300, 1).take(2000) {
            request(&mut evictor, &object(id, 1 + id % 40));
            if id % 7 == 0 {
                evictor.remove(id);
                let size = 1000 - evictor.used();
                assert!(evictor.admit(&object(9999, size), &mut |_| false, &mut Vec::new()));
                evictor.remove(9999);
            }
        }
    }
}

#[test]
fn demand_spends_its_room_as_the_objective_says() {
    // One large object is asked for twice as often as each of ten small ones.
    let ids = (0..1200).map(|n| (n % 12u64).saturating_sub(1));
    let trace: Vec<_> = ids
        .map(|id| object(id, if id == 0 { 100 } else { 10 }))
        .collect();
    for (objective, holds_large) in [(Objective::Objects, false), (Objective::Bytes, true)] {
        let mut evictor = Evictor::new(&"demand".parse().unwrap(), 100, objective);
        hits(&mut evictor, &trace);
        assert_eq!(evictor.contains(0), holds_large);
    }
}
