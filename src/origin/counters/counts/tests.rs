use super::*;

fn seen(validator: &str) -> State {
    State::Seen {
        validator: validator.into(),
        coding: String::new(),
    }
}

fn summary(counts: &Counts, key: &Key) -> (u64, u64, u64, Option<u64>) {
    let hint = counts.hint(key);
    (hint.reads, hint.writes, hint.total, hint.version)
}

#[test]
fn a_change_is_one_write_however_often_it_is_seen() {
    let (mut counts, key) = (Counts::new(Timestamp::EPOCH, false), Key::new("/a"));
    for state in [seen("1"), seen("1"), seen("2"), seen("2"), State::Gone] {
        counts.observe(&key, counts.epoch(), state, Instant::now());
    }
    assert_eq!(summary(&counts, &key), (0, 2, 0, Some(3)));
    counts.write(&key, State::Unknown);
    counts.observe(&key, counts.epoch(), seen("3"), Instant::now());
    assert_eq!(summary(&counts, &key), (0, 3, 0, Some(4)));
}

#[test]
fn a_slow_observation_does_not_undo_a_later_one() {
    let (mut counts, key) = (Counts::new(Timestamp::EPOCH, false), Key::new("/a"));
    counts.observe(&key, counts.epoch(), seen("1"), Instant::now());
    let slow = counts.epoch();
    counts.observe(&key, counts.epoch(), seen("2"), Instant::now());
    counts.observe(&key, slow, seen("1"), Instant::now());
    assert_eq!(counts.get(&key).unwrap().state, seen("2"));
    assert_eq!(summary(&counts, &key), (0, 1, 0, Some(2)));
}

#[test]
fn counts_halve_each_week_and_versions_do_not() {
    let (mut counts, key) = (Counts::new(Timestamp::EPOCH, false), Key::new("/a"));
    counts.read(&key, 80);
    (0..8).for_each(|_| counts.write(&key, State::Unknown));
    counts.decay(Timestamp::EPOCH + HALF_LIFE - Duration::from_millis(1));
    assert_eq!(summary(&counts, &key), (80, 8, 80, Some(9)));
    counts.decay(Timestamp::EPOCH + HALF_LIFE);
    assert_eq!(summary(&counts, &key), (40, 4, 40, Some(9)));
    counts.decay(Timestamp::EPOCH + HALF_LIFE * 3 + Duration::from_millis(5));
    assert_eq!(summary(&counts, &key), (10, 1, 10, Some(9)));
}

#[test]
fn a_flood_of_paths_is_bounded_spares_the_popular_and_reuses_no_version() {
    let mut counts = Counts::new(Timestamp::EPOCH, false);
    let (popular, cold) = (Key::new("/popular"), Key::new("/cold"));
    counts.read(&popular, 2);
    counts.observe(&cold, counts.epoch(), seen("old"), Instant::now());
    for number in 0..MAX_OBJECTS {
        counts.read(&Key::new(&format!("/{number}")), 1);
    }
    assert!(counts.len() <= MAX_OBJECTS && counts.get(&cold).is_none());
    assert_eq!(
        summary(&counts, &popular),
        (2, 0, MAX_OBJECTS as u64 + 2, Some(1))
    );
    counts.observe(&cold, counts.epoch(), seen("new"), Instant::now());
    assert_eq!(counts.hint(&cold).version, Some(2));
}

#[test]
fn an_absurd_report_is_capped() {
    let (mut counts, key) = (Counts::new(Timestamp::EPOCH, false), Key::new("/a"));
    counts.report("1", vec![(key.clone(), u64::MAX)]).unwrap();
    assert_eq!(summary(&counts, &key), (MAX_HITS, 0, MAX_HITS, Some(1)));
}

#[test]
fn reads_made_while_a_batch_is_under_way_go_in_the_next() {
    let (mut counts, key) = (Counts::new(Timestamp::EPOCH, true), Key::new("/a"));
    counts.read(&key, 3);
    let batch = counts.batch().unwrap();
    counts.read(&key, 2);
    counts.merge(
        batch,
        Merged {
            created: Timestamp::from_millis(1),
            total: 50,
            objects: vec![[13, 1, 2]],
        },
        Instant::now(),
    );
    assert_eq!(summary(&counts, &key), (15, 1, 52, Some(2)));
    let next = serde_json::to_value(counts.batch()).unwrap();
    assert_eq!(next["objects"][0]["reads"], 13);
    assert_eq!(next["objects"][0]["unsent"]["reads"], 2);
}

#[test]
fn reports_that_wait_for_redis_are_bounded_and_survive_a_restart() {
    let mut counts = Counts::new(Timestamp::EPOCH, true);
    let hits = vec![(Key::new("/a"), 1); 10_000];
    let taken = (0..100).take_while(|id| counts.report(&id.to_string(), hits.clone()).is_ok());
    assert_eq!(taken.count(), 19);
    let mut restarted = Counts::new(Timestamp::EPOCH, true);
    restarted.restore(counts.take_change().unwrap());
    assert_eq!(restarted.sharing.unwrap().queued().count(), 19);
}
