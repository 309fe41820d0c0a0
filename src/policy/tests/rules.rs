//! The rule that defines each policy, and those of the evictor, on cases small enough to follow.

use super::*;

#[test]
fn each_policy_chooses_the_victims_its_paper_names() {
    #[rustfmt::skip]
    let cases: &[(&str, &[Id], &[Id])] = &[
        ("rr", &[1, 2, 3, 1, 4, 5], &[1, 2]),
        ("fifo2", &[1, 2, 3, 1, 4, 5, 6], &[2, 3, 1]),
        ("lru", &[1, 2, 3, 1, 4, 5], &[2, 3]),
        ("mru", &[1, 2, 3, 1, 4, 5], &[1, 4]),
        ("lfu", &[1, 1, 2, 2, 3, 4, 4, 5], &[3, 1]),
        ("slru", &[1, 1, 2, 3, 4, 5, 6], &[2, 3, 4]),
        ("mq", &[1, 1, 2, 3, 4, 5, 6], &[2, 3, 4]),
        ("mq:lifetime=1", &[1, 1, 2, 3, 4, 5, 6], &[2, 3, 1]),
        ("lrfu:lambda=0", &[1, 1, 1, 2, 3, 4], &[2]),
        ("lrfu:lambda=1", &[1, 1, 1, 2, 3, 4], &[1]),
        ("lru-k:k=2:period=0", &[1, 1, 2, 3, 4], &[2]),
        ("lru-k:k=2:period=1", &[1, 1, 2, 3, 4], &[1]),
        ("lrd1", &[1, 1, 1, 1, 2, 3, 4], &[2]),
        ("lrd2:period=1:divisor=4", &[1, 1, 1, 1, 2, 3, 4], &[1]),
        ("lru-lfu", &[1, 1, 1, 2, 3, 4], &[2]),
        ("lru-lfu:tsd=0", &[1, 1, 1, 2, 3, 4], &[1]),
        ("fbr:new=0.4:old=0.7", &[1, 2, 1, 2, 2, 2, 3, 3, 4], &[1]),
        ("fbr:new=0.4:old=0.7", &[1, 2, 1, 3, 4, 5], &[2, 3]),
        ("crash", &[10, 21, 20, 30, 40], &[20, 10]),
    ];
    for &(spec, requests, victims) in cases {
        assert_eq!(
            play(&mut evictor(spec, 3), requests.iter().copied()),
            victims,
            "{spec}"
        );
    }
}

fn play_sized(spec: &str, capacity: u64, objects: &[(Id, u64)]) -> (Evictor, Vec<Id>) {
    let mut evictor = evictor(spec, capacity);
    let evicted = objects
        .iter()
        .flat_map(|&(id, size)| request(&mut evictor, &object(id, size)))
        .collect();
    (evictor, evicted)
}

#[test]
fn size_decides_where_the_policy_says_so() {
    let objects = [(1, 1), (2, 4), (3, 5), (4, 4)];
    assert_eq!(play_sized("lru", 10, &objects).1, [1, 2]);
    assert_eq!(play_sized("lru-min", 10, &objects).1, [2]);
    assert_eq!(play_sized("gds", 10, &objects).1, [3]);
    assert!(
        !play_sized("lru-threshold:size=4", 20, &objects)
            .0
            .contains(3)
    );
    assert!(!play_sized("inter", 15, &objects).0.contains(3));
}

#[test]
fn object_larger_than_the_capacity_evicts_nothing() {
    for row in table() {
        let (evictor, evicted) = play_sized(row.name, 10, &[(1, 1), (2, 11)]);
        assert!(evicted.is_empty() && evictor.contains(1) && !evictor.contains(2));
    }
}

#[test]
fn crash_evicts_the_oldest_of_the_largest_directory() {
    let mut evictor = evictor("crash", 4);
    let mut get = |id, group| {
        request(
            &mut evictor,
            &Access {
                group,
                ..object(id, 1)
            },
        )
    };
    for (id, directory) in [(1, 100), (2, 200), (3, 200), (4, 200)] {
        get(id, directory);
    }
    assert_eq!([get(5, 300), get(6, 400), get(7, 500)], [[2], [3], [1]]);
}

#[test]
fn without_overlaps_intra_is_lru_and_both_is_inter() {
    let victims = |spec| play(&mut evictor(spec, 20), skewed(100, 1).take(1000));
    assert_eq!(victims("intra"), victims("lru"));
    assert_eq!(victims("both"), victims("inter"));
}

#[test]
fn intra_keeps_a_file_that_one_client_had_open_with_a_recent_one() {
    for (second_client, victim) in [(0, 3), (1, 1)] {
        let mut evictor = evictor("intra", 3);
        let second = Access {
            client: second_client,
            ..object(2, 1)
        };
        for access in [object(1, 1), second] {
            evictor.admit(&access, &mut |_| false, &mut Vec::new());
        }
        evictor.close(1, 0);
        evictor.close(2, second_client);
        assert_eq!(play(&mut evictor, [3, 2, 4]), [victim]);
    }
}

#[test]
fn spared_victim_goes_first_once_it_may() {
    let mut evictor = evictor("lru", 3);
    play(&mut evictor, [1, 2, 3]);
    let mut evicted = Vec::new();
    assert!(evictor.admit(&object(4, 1), &mut |id| id == 1, &mut evicted));
    assert_eq!(evicted, [2]);
    assert_eq!(play(&mut evictor, [5, 6]), [1, 3]);
}

#[test]
fn nothing_is_evicted_for_an_object_that_kept_entries_leave_no_room_for() {
    let mut evictor = evictor("lru", 3);
    play(&mut evictor, [1, 2, 3]);
    let mut evicted = Vec::new();
    assert!(!evictor.admit(&object(4, 3), &mut |id| id == 3, &mut evicted));
    assert!(!evictor.resize(1, 3, &mut |id| id == 3, &mut evicted));
    assert_eq!((evicted.len(), evictor.used()), (0, 3));
}

#[test]
fn frequency_survives_a_restart_and_a_switch() {
    for spec in [
        "lfu",
        "lfu-ss",
        "lrfu-ss",
        "s3-fifo",
        "w-tinylfu",
        "arc",
        "lirs",
        "demand",
        "auto",
    ] {
        let mut before = evictor(spec, 10);
        play(&mut before, [1; 12].into_iter().chain(2..=10));
        let mut restarted = evictor(spec, 10);
        for id in 1..=10 {
            restarted.restore(&object(id, 1), before.weight(id));
        }
        let mut switched = evictor("lru", 10);
        play(&mut switched, [1; 12].into_iter().chain(2..=10));
        switched.switch(before.spec());
        for mut evictor in [restarted, switched] {
            play(&mut evictor, 100..115);
            assert!(evictor.contains(1), "{spec}");
        }
    }
}
