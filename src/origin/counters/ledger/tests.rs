use super::*;

fn seen(validator: &str) -> State {
    State::Seen {
        validator: validator.into(),
        coding: String::new(),
    }
}

fn counts(ledger: &Ledger, key: &Key) -> (u64, u64, u64, Option<u64>) {
    let hint = ledger.hint(key);
    (hint.reads, hint.writes, hint.total, hint.version)
}

#[test]
fn a_change_is_one_write_however_often_it_is_seen() {
    let (mut ledger, key) = (Ledger::new(0, false), Key::new("/a"));
    for state in [seen("1"), seen("1"), seen("2"), seen("2"), State::Gone] {
        ledger.observe(&key, ledger.look(), state, 0);
    }
    assert_eq!(counts(&ledger, &key), (0, 2, 0, Some(3)));
    ledger.write(&key, State::Unknown);
    ledger.observe(&key, ledger.look(), seen("3"), 0);
    assert_eq!(counts(&ledger, &key), (0, 3, 0, Some(4)));
}

#[test]
fn a_slow_look_does_not_undo_a_later_one() {
    let (mut ledger, key) = (Ledger::new(0, false), Key::new("/a"));
    ledger.observe(&key, ledger.look(), seen("1"), 0);
    let slow = ledger.look();
    ledger.observe(&key, ledger.look(), seen("2"), 0);
    ledger.observe(&key, slow, seen("1"), 0);
    assert_eq!(ledger.get(&key).unwrap().state, seen("2"));
    assert_eq!(counts(&ledger, &key), (0, 1, 0, Some(2)));
}

#[test]
fn counts_halve_each_week_and_versions_do_not() {
    let (mut ledger, key) = (Ledger::new(0, false), Key::new("/a"));
    ledger.read(&key, 80);
    (0..8).for_each(|_| ledger.write(&key, State::Unknown));
    ledger.age(HALF_LIFE_MS - 1);
    assert_eq!(counts(&ledger, &key), (80, 8, 80, Some(9)));
    ledger.age(HALF_LIFE_MS);
    assert_eq!(counts(&ledger, &key), (40, 4, 40, Some(9)));
    ledger.age(3 * HALF_LIFE_MS + 5);
    assert_eq!(counts(&ledger, &key), (10, 1, 10, Some(9)));
}

#[test]
fn a_flood_of_paths_is_bounded_spares_the_popular_and_reuses_no_version() {
    let mut ledger = Ledger::new(0, false);
    let (popular, cold) = (Key::new("/popular"), Key::new("/cold"));
    ledger.read(&popular, 2);
    ledger.observe(&cold, ledger.look(), seen("old"), 0);
    for number in 0..MAX_OBJECTS {
        ledger.read(&Key::new(&format!("/{number}")), 1);
    }
    assert!(ledger.len() <= MAX_OBJECTS && ledger.get(&cold).is_none());
    assert_eq!(
        counts(&ledger, &popular),
        (2, 0, MAX_OBJECTS as u64 + 2, Some(1))
    );
    ledger.observe(&cold, ledger.look(), seen("new"), 0);
    assert_eq!(ledger.hint(&cold).version, Some(2));
}

#[test]
fn an_absurd_report_is_capped() {
    let (mut ledger, key) = (Ledger::new(0, false), Key::new("/a"));
    ledger.report("1", vec![(key.clone(), u64::MAX)]).unwrap();
    assert_eq!(counts(&ledger, &key), (MAX_HITS, 0, MAX_HITS, Some(1)));
}

#[test]
fn reads_made_while_a_batch_is_under_way_go_in_the_next() {
    let (mut ledger, key) = (Ledger::new(0, true), Key::new("/a"));
    ledger.read(&key, 3);
    let batch = ledger.batch().unwrap();
    ledger.read(&key, 2);
    ledger.merge(
        batch,
        Merged {
            born: 1,
            total: 50,
            objects: vec![[13, 1, 2]],
        },
        0,
    );
    assert_eq!(counts(&ledger, &key), (15, 1, 52, Some(2)));
    let next = serde_json::to_value(ledger.batch()).unwrap();
    assert_eq!(next["objects"][0]["reads"], 13);
    assert_eq!(next["objects"][0]["unsent"]["reads"], 2);
}

#[test]
fn reports_that_wait_for_redis_are_bounded_and_survive_a_restart() {
    let mut ledger = Ledger::new(0, true);
    let hits = vec![(Key::new("/a"), 1); 10_000];
    let taken = (0..100).take_while(|id| ledger.report(&id.to_string(), hits.clone()).is_ok());
    assert_eq!(taken.count(), 19);
    let mut restarted = Ledger::new(0, true);
    restarted.restore(ledger.take_change().unwrap());
    assert_eq!(restarted.sharing.unwrap().queued().count(), 19);
}
