//! Random requests, writes, purges, clock steps and restarts. Each answer must be one that the
//! backend gave, and that RFC 9111 allows at that moment. `MODEL_SEEDS=500` runs it for longer.

mod files;
mod users;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use pannier::message::Selector;

use crate::harness::{Answer, Backend, Message, Proxy, bytes};

const STEPS: usize = 400;
const LANGUAGES: [&str; 3] = ["cs", "de", "en"];
const LENGTHS: [usize; 3] = [40, 3000, 140_000];

/// A response's fields, and the age below which it may be reused without asking.
const KINDS: [(&[&str], u64); 8] = [
    (&["Cache-Control: max-age=60"], 60),
    (&["Cache-Control: max-age=60", "Vary: Accept-Language"], 60),
    (&["Cache-Control: max-age=600, s-maxage=10"], 10),
    (&["Cache-Control: max-age=100", "Age: 80"], 20),
    (
        &["Cache-Control: max-age=10, stale-while-revalidate=20"],
        30,
    ),
    (&["Cache-Control: no-cache, max-age=60"], 0),
    (&["Cache-Control: No-Store, max-age=60"], 0),
    (&["Cache-Control: private, max-age=60"], 0),
];

/// One body: the backend names it by its entity tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Version {
    resource: usize,
    language: usize,
    number: usize,
}

impl Version {
    fn tag(self) -> String {
        format!("{}.{}.{}", self.resource, self.language, self.number)
    }

    fn from_tag(quoted: &str) -> Self {
        let mut parts = quoted
            .trim_matches('"')
            .split('.')
            .map(|n| n.parse().unwrap());
        let [resource, language, number] = [(); 3].map(|()| parts.next().unwrap());
        Self {
            resource,
            language,
            number,
        }
    }

    /// Every other version keeps its length, so that joining pieces of two would go unnoticed.
    fn body(self) -> Vec<u8> {
        let length = LENGTHS[(self.resource / KINDS.len() + self.number / 2) % LENGTHS.len()];
        bytes(
            (self.number << 16 | self.resource << 2 | self.language) as u64,
            length,
        )
    }
}

#[derive(Default)]
struct World {
    step: usize,
    seconds: u64,
    numbers: HashMap<usize, usize>,
    /// The step and the time at which the backend last vouched for each version.
    vouched: HashMap<Version, (usize, u64)>,
    /// The step of each resource's last write or purge, and the number that it had then.
    forgotten: HashMap<usize, (usize, usize)>,
}

impl World {
    fn current(&self, resource: usize, language: usize) -> Version {
        let varies = KINDS[resource % KINDS.len()]
            .0
            .contains(&"Vary: Accept-Language");
        Version {
            resource,
            language: if varies { language } else { 0 },
            number: self.numbers.get(&resource).copied().unwrap_or(0),
        }
    }

    fn change(&mut self, resource: usize) {
        *self.numbers.entry(resource).or_default() += 1;
    }

    fn forget(&mut self, resource: usize) {
        let number = self.current(resource, 0).number;
        self.forgotten.insert(resource, (self.step, number));
    }

    fn answer(&mut self, request: &Message) -> Answer {
        let resource = request.path()[1..].parse().unwrap();
        if !matches!(request.method(), "GET" | "HEAD") {
            self.change(resource);
            return Answer::new(204, &[], "");
        }
        let asked = request.header("accept-language");
        let language = LANGUAGES
            .iter()
            .position(|it| Some(*it) == asked.as_deref());
        let version = self.current(resource, language.unwrap_or(0));
        self.vouched.insert(version, (self.step, self.seconds));
        let (fields, _) = KINDS[resource % KINDS.len()];
        Answer::file(request, &version.tag(), fields, &version.body())
    }

    fn check(&self, read: &Read, response: &Message) {
        if response.status() == 504 && read.control == Some("only-if-cached") {
            return;
        }
        let current = self.current(read.resource, read.language);
        let given = Version::from_tag(&response.header("etag").expect("an entity tag"));
        assert_eq!(
            Version {
                number: given.number,
                ..current
            },
            given
        );

        let (step, at) = self.vouched[&given];
        let (since, number) = self
            .forgotten
            .get(&read.resource)
            .copied()
            .unwrap_or_default();
        assert!(
            step >= since && given.number >= number,
            "it outlived a write or a purge"
        );
        let limit = match (read.control, KINDS[read.resource % KINDS.len()].1) {
            (Some("no-cache"), _) | (_, 0) => 0,
            (Some("max-age=5"), limit) => limit.min(6),
            (Some("max-stale=15"), limit) => limit + 16,
            (_, limit) => limit,
        };
        let age = self.seconds - at;
        assert!(
            step == self.step || age < limit,
            "reused at the age of {age}"
        );

        let body = given.body();
        let span = match response.status() {
            200 => 0..body.len(),
            206 => {
                assert!(read.if_range.is_none_or(|held| held == given));
                let span = read.range.clone().expect("a range was asked for");
                let end = span.end.min(body.len());
                let stated = format!("bytes {}-{}/{}", span.start, end - 1, body.len());
                assert_eq!(response.header("content-range"), Some(stated));
                span.start..end
            }
            304 => return assert_eq!(read.if_none_match, Some(given)),
            status => panic!("status {status}"),
        };
        if read.method == "GET" {
            assert!(
                body[span.clone()].starts_with(&response.body),
                "wrong bytes"
            );
            // A partly held body breaks off if the rest has changed behind the proxy's back.
            let is_whole = response.complete && response.body.len() == span.len();
            assert!(
                is_whole || (!response.complete && given != current),
                "it broke off"
            );
        }
    }
}

#[derive(Debug)]
struct Read {
    method: &'static str,
    resource: usize,
    language: usize,
    control: Option<&'static str>,
    range: Option<Range<usize>>,
    if_range: Option<Version>,
    if_none_match: Option<Version>,
}

impl Read {
    fn random(dice: &mut Rng, resource: usize, world: &World) -> Self {
        let language = dice.usize(..LANGUAGES.len());
        let current = world.current(resource, language);
        let number = current.number.saturating_sub(dice.usize(..2));
        let held = Version { number, ..current };
        let controls = ["no-cache", "max-age=5", "max-stale=15", "only-if-cached"];
        // Every version is long enough for the start; many are too short for the end.
        let start = dice.usize(..LENGTHS[0]);
        let range = start..start + (1 << dice.usize(..19));
        let range = (dice.u8(..3) == 0).then_some(range);
        Self {
            method: if dice.u8(..12) == 0 { "HEAD" } else { "GET" },
            control: controls.get(dice.usize(..20)).copied(),
            if_range: (range.is_some() && dice.u8(..4) == 0).then_some(held),
            if_none_match: (dice.u8(..8) == 0).then_some(held),
            resource,
            language,
            range,
        }
    }

    fn send(&self, proxy: &Proxy, url: &str) -> Message {
        let lines = [
            Some(format!("Accept-Language: {}", LANGUAGES[self.language])),
            self.control.map(|it| format!("Cache-Control: {it}")),
            (self.range.as_ref()).map(|it| format!("Range: bytes={}-{}", it.start, it.end - 1)),
            self.if_range
                .map(|it| format!("If-Range: \"{}\"", it.tag())),
            self.if_none_match
                .map(|it| format!("If-None-Match: \"{}\"", it.tag())),
        ];
        let lines: Vec<_> = lines.iter().flatten().map(String::as_str).collect();
        proxy.request(self.method, url, &lines, b"")
    }
}

/// Returns how many answers were hits.
fn walk(seed: u64) -> usize {
    let (mut dice, shared) = (Rng::with_seed(seed), Arc::new(Mutex::new(World::default())));
    let seen = shared.clone();
    let backend = Backend::start(move |request| seen.lock().unwrap().answer(request));
    let world = || shared.lock().unwrap();
    let mut proxy = Proxy::start(match seed % 3 {
        0 => &[],
        1 => &["cache.capacity=400KiB", "cache.policy=lru"],
        _ => &["cache.capacity=600KiB", "cache.memory=0"],
    });
    let (resources, mut resource, mut hits) = (KINDS.len() * LENGTHS.len(), 0, 0);
    for step in 1..=STEPS {
        world().step = step;
        if dice.u8(..5) == 0 {
            resource = dice.usize(..resources);
        }
        let url = backend.url(&format!("/{resource}"));
        match dice.u8(..100) {
            0 => proxy.restart(),
            1 => {
                proxy.run(proxy.cache().purge(Selector::All)).unwrap();
                (0..resources).for_each(|resource| world().forget(resource));
            }
            2..4 => {
                let selector = Selector::Url(url.parse().unwrap());
                proxy.run(proxy.cache().purge(selector)).unwrap();
                world().forget(resource);
            }
            4..8 => {
                let method = dice.choice(["PUT", "POST", "DELETE", "PATCH"]).unwrap();
                assert_eq!(proxy.request(method, &url, &[], b"x").status(), 204);
                world().forget(resource);
            }
            8..14 => world().change(resource),
            14..24 => {
                let seconds = dice.choice([1, 4, 5, 9, 10, 20, 50]).unwrap();
                world().seconds += seconds;
                proxy.advance(seconds);
            }
            _ => {
                let read = Read::random(&mut dice, resource, &world());
                let response = read.send(&proxy, &url);
                println!("seed {seed} step {step}: {read:?} {:?}", response.head);
                world().check(&read, &response);
                hits += usize::from(response.result() == "hit");
            }
        }
    }
    hits
}

fn seeds(usual: u64) -> u64 {
    std::env::var("MODEL_SEEDS").map_or(usual, |count| count.parse().unwrap())
}

#[test]
fn every_answer_is_one_that_the_backend_gave_and_the_rfc_allows() {
    let seeds = seeds(6);
    let hits: usize = (0..seeds).map(walk).sum();
    assert!(hits > seeds as usize * STEPS / 10, "only {hits} hits");
}
