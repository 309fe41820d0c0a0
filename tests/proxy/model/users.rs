//! Several users, whose different bodies carry the same ETag and date, under every mode and rule,
//! with the backend fast, slow and gone. No answer may reach a user to whom the backend did not
//! give or share it.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;

use crate::harness::{Answer, Backend, Message, Proxy};

const STEPS: usize = 250;
const MODES: [&str; 5] = ["auto", "validate", "ttl", "mmwp", "mmwp-batch"];
const RULES: [&str; 4] = [
    "[]",
    r#"[{path="/*", lifetime="1h"}]"#,
    r#"[{path="/*", ignore_query=["t"], versions_behind=2}]"#,
    r#"[{path="/*", user=["cookie:sid"], lifetime="1h"}]"#,
];

/// Each user's name and credential. The first is a guest.
const USERS: [(&str, &str); 7] = [
    ("gst", "X-Guest: gst"),
    ("ann", "Cookie: sid=ann"),
    ("bob", "Cookie: sid=bob"),
    ("cyd", "Authorization: Bearer cyd"),
    ("dee", "Authorization: Bearer dee"),
    ("eve", "X-Api-Key: eve"),
    ("fay", "X-Auth-Token: fay"),
];

/// A resource's Cache-Control; whether that shares an answer to cookies; and for how many seconds
/// it shares an answer to another credential.
const KINDS: [(&str, bool, u64); 10] = [
    ("x", false, 0),
    ("max-age=0", false, 0),
    ("no-cache", false, 0),
    ("no-store", false, 0),
    ("private, max-age=60", false, 0),
    ("max-age=0, must-revalidate", false, 0),
    (
        "max-age=0, stale-while-revalidate=60, stale-if-error=60",
        false,
        0,
    ),
    ("max-age=20", true, 0),
    ("public, max-age=20", true, 20),
    ("s-maxage=20", true, 20),
];

#[derive(Default)]
struct World {
    seconds: u64,
    slow: bool,
    /// When the backend last answered each user for each resource.
    answered: HashMap<(usize, usize), u64>,
}

fn answer(world: &Mutex<World>, request: &Message) -> Answer {
    if world.lock().unwrap().slow {
        std::thread::sleep(Duration::from_millis(30));
    }
    let resource: usize = request.path()[1..2].parse().unwrap();
    let names = |it: &(&str, &str)| request.head.contains(it.1.split_once(": ").unwrap().1);
    let user = USERS.iter().position(names).unwrap_or(0);
    let mut world = world.lock().unwrap();
    let now = world.seconds;
    world.answered.insert((resource, user), now);
    let fields = [
        &format!("Cache-Control: {}", KINDS[resource].0),
        "Last-Modified: Mon, 01 Jan 2024 00:00:00 GMT",
    ];
    Answer::file(request, "same", &fields, USERS[user].0.as_bytes())
}

/// Returns whether it was the user's own copy, with no request to the backend.
fn check(world: &World, resource: usize, user: usize, response: &Message) -> bool {
    let Some(owner) = USERS.iter().position(|it| it.0 == response.text()) else {
        assert!(matches!(response.status(), 502 | 504), "{}", response.head);
        return false;
    };
    let (_, shared_for_cookies, shared_for) = KINDS[resource];
    let in_time = || {
        // A 304 to anybody renews what the backend has shared.
        let times = (0..USERS.len()).filter_map(|user| world.answered.get(&(resource, user)));
        world.seconds - times.max().unwrap() < shared_for
    };
    let confirmed_without_credential =
        || (0..3).any(|by| world.answered.contains_key(&(resource, by)));
    let allowed = match owner {
        _ if owner == user => true,
        // Anybody could have fetched it, but it stands in only for a backend that is not there.
        0 => shared_for_cookies || !response.cache_status().contains("fwd"),
        1 | 2 => shared_for_cookies,
        _ if shared_for == 0 => false,
        _ => {
            let confirmed_for_user = world.answered.contains_key(&(resource, user));
            in_time() || confirmed_for_user || confirmed_without_credential()
        }
    };
    let (to, of) = (USERS[user].0, USERS[owner].0);
    assert!(allowed, "{to} got {of}'s answer: {}", response.head);
    owner == user && user > 0 && matches!(response.result(), "hit" | "stale")
}

/// Returns how often a signed-in user was served its own copy.
fn walk(seed: u64) -> usize {
    let (mut dice, shared) = (Rng::with_seed(seed), Arc::new(Mutex::new(World::default())));
    let answers = || {
        let world = shared.clone();
        move |request: &Message| answer(&world, request)
    };
    let mut backend = Backend::start(answers());
    let world = || shared.lock().unwrap();
    let mut proxy = Proxy::start(&[
        "link.deadline=15ms",
        &format!("consistency.mode={}", MODES[seed as usize % MODES.len()]),
        &format!("rules={}", RULES[seed as usize % RULES.len()]),
        &format!("cache.private={}", seed % 3 == 1),
    ]);
    let (mut resource, mut own_copies) = (0, 0);
    for step in 0..STEPS {
        if dice.u8(..12) == 0 {
            resource = dice.usize(..KINDS.len());
        }
        match dice.u8(..100) {
            0 => proxy.restart(),
            1..3 => backend.stop(),
            3..5 => proxy.run(proxy.cache().set_offline(true)).unwrap(),
            5..7 => world().slow = true,
            7..13 => {
                backend = backend.replace(answers());
                world().slow = false;
                proxy.run(proxy.cache().set_offline(false)).unwrap();
            }
            13..22 => {
                let seconds = dice.choice([1, 9, 20, 70]).unwrap();
                world().seconds += seconds;
                proxy.advance(seconds);
            }
            _ => {
                let user = dice.usize(..USERS.len());
                let how = [
                    "X: 1",
                    "X: 1",
                    "Range: bytes=0-",
                    "Cache-Control: max-stale",
                ];
                let analytics = format!("Cookie: _ga={step}");
                let fields = [USERS[user].1, &analytics, dice.choice(how).unwrap()];
                let response = proxy.get(&backend.url(&format!("/{resource}?t=1")), &fields);
                println!("seed {seed} step {step}: {resource} {fields:?}");
                own_copies += usize::from(check(&world(), resource, user, &response));
            }
        }
    }
    own_copies
}

#[test]
fn no_answer_reaches_a_user_to_whom_the_backend_did_not_give_or_share_it() {
    let seeds = super::seeds((MODES.len() * RULES.len()) as u64);
    let own_copies: usize = (0..seeds).map(walk).sum();
    assert!(own_copies > seeds as usize * 5, "only {own_copies}");
}
