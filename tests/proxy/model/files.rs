//! A file client on a bad link: reads, WebDAV writes and pins, with the backend fast, slow, broken
//! and gone. While the backend is there, no answer is older than one that the proxy has since seen,
//! and a pinned file that was once whole is whole offline until it is written, removed or purged.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use fastrand::Rng;
use pannier::message::Selector;

use crate::harness::{Answer, Backend, Message, Proxy, bytes, eventually};

const STEPS: usize = 200;
const FILES: [&str; 6] = ["/a/1", "/a/2", "/a/b/1", "/ab/1", "/c/1", "/c/2"];
const TARGETS: [&str; 6] = ["/a/1", "/a/b", "/a", "/ab/1", "/c/1", "/c"];
const CONTROLS: [&str; 3] = [
    "Cache-Control: max-age=0",
    "Cache-Control: max-age=30",
    "Cache-Control: max-age=0, stale-while-revalidate=600",
];

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Link {
    #[default]
    Fast,
    Slow,
    /// It cuts every body short.
    Broken,
    Failing,
    /// The backend is stopped, or the offline switch is on.
    Down,
}

#[derive(Clone, Copy, Default)]
struct File {
    /// Rises with every change, and is sent with every answer.
    version: u64,
    /// 403 or 404 in place of the file.
    refusal: Option<u16>,
    /// The newest version of each variant that a client has been given.
    seen: [u64; 2],
    /// The version that its last write made.
    written: u64,
    pinned: bool,
    /// It is pinned, and the proxy has had all of it.
    promised: bool,
}

#[derive(Default)]
struct World {
    link: Link,
    files: [File; FILES.len()],
}

fn body(index: usize, version: u64) -> Vec<u8> {
    bytes(version << 8 | index as u64, [3000, 280_000][index % 2])
}

fn is_within(file: &str, target: &str) -> bool {
    (file.strip_prefix(target)).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

impl World {
    fn write(&mut self, target: &str) {
        for (file, _) in (self.files.iter_mut().zip(FILES)).filter(|it| is_within(it.1, target)) {
            file.version += 1;
            (file.written, file.refusal, file.promised) = (file.version, None, false);
        }
    }

    fn answer(&mut self, request: &Message) -> Answer {
        if self.link == Link::Failing {
            return Answer::new(503, &["Cache-Control: max-age=0"], "");
        }
        if request.method() != "GET" {
            if request.method() != "COPY" {
                self.write(request.path());
            }
            request.header("destination").inspect(|to| self.write(to));
            return match self.link {
                Link::Broken => Answer::script(|_| ()),
                _ => Answer::new(204, &[], ""),
            };
        }
        let index = FILES.iter().position(|it| *it == request.path()).unwrap();
        let File {
            version, refusal, ..
        } = self.files[index];
        let (stamp, body) = (format!("X-Version: {version}"), body(index, version));
        match refusal {
            Some(status) => Answer::new(status, &[&stamp], ""),
            None if self.link == Link::Broken => Answer::script(move |socket| {
                let length = body.len();
                let head =
                    format!("HTTP/1.1 200 OK\r\n{stamp}\r\nContent-Length: {length}\r\n\r\n");
                let _ = socket.write_all(&[head.as_bytes(), &body[..length / 2]].concat());
            }),
            None => {
                // The set of variants changes now and then.
                let vary =
                    ["X: 1", "Vary: Accept", "Vary: Accept, Origin"][version as usize / 2 % 3];
                let fields = [CONTROLS[index % CONTROLS.len()], &stamp, vary];
                Answer::file(request, &version.to_string(), &fields, &body)
            }
        }
    }

    /// Returns whether the answer was current.
    fn check(&mut self, index: usize, field: &str, response: &Message) -> bool {
        let file = &mut self.files[index];
        let is_whole = response.status() == 200 && response.complete;
        let is_served = response.complete && matches!(response.status(), 200 | 206);
        let keeps_promise = self.link != Link::Down || !file.promised || is_served;
        assert!(keeps_promise, "a pinned file is lost: {}", response.head);
        let Some(version) = response.header("x-version") else {
            assert!(
                !matches!(self.link, Link::Fast | Link::Slow),
                "{}",
                response.head
            );
            return true;
        };
        let version: u64 = version.parse().unwrap();
        let seen = &mut file.seen[usize::from(field.starts_with("Accept"))];
        assert!(version >= file.written, "it outlived a write");
        assert!(
            version >= *seen || self.link == Link::Down,
            "{version} after {seen}"
        );
        assert!(
            !is_whole || response.body == body(index, version),
            "wrong bytes"
        );
        *seen = version.max(*seen);
        file.promised |=
            file.pinned && is_whole && version == file.version && self.link == Link::Fast;
        version == file.version
    }
}

/// Returns how often a pinned file was read with the link down.
fn walk(seed: u64) -> usize {
    let (mut dice, shared) = (Rng::with_seed(seed), Arc::new(Mutex::new(World::default())));
    let answers = || {
        let world = shared.clone();
        move |request: &Message| {
            let (answer, link) = {
                let mut world = world.lock().unwrap();
                (world.answer(request), world.link)
            };
            std::thread::sleep(Duration::from_millis(if link == Link::Slow {
                30
            } else {
                0
            }));
            answer
        }
    };
    let (mut backend, world) = (Backend::start(answers()), || shared.lock().unwrap());
    let mut proxy = Proxy::start(&["link.deadline=15ms", "cache.capacity=1300KiB"]);
    let mut promises_kept = 0;
    for step in 0..STEPS {
        let (index, link) = (dice.usize(..FILES.len()), world().link);
        let url = backend.url(FILES[index]);
        match dice.u8(..100) {
            0..2 => proxy.restart(),
            2..16 => {
                use Link::*;
                let link = dice
                    .choice([Fast, Fast, Fast, Slow, Broken, Failing, Down, Down])
                    .unwrap();
                world().link = link;
                if link == Down && dice.bool() {
                    backend.stop();
                    continue;
                }
                proxy.set_offline(true);
                backend = backend.replace(answers());
                proxy.set_offline(link == Down);
            }
            16..22 => proxy.advance(40),
            22..32 => {
                let file = &mut world().files[index];
                file.version += 1;
                file.refusal = dice
                    .choice([None, None, None, Some(403), Some(404)])
                    .unwrap();
                file.promised &= file.refusal != Some(404);
            }
            32..37 if link != Link::Down => {
                let (method, target) = match dice.choice(["PUT", "DELETE", "MOVE", "COPY"]).unwrap()
                {
                    "PUT" => ("PUT", FILES[index]),
                    method => (method, TARGETS[index]),
                };
                let to = format!("Destination: {}", dice.choice(TARGETS).unwrap());
                let fields = if matches!(method, "MOVE" | "COPY") {
                    &to
                } else {
                    "X: 1"
                };
                println!("seed {seed} step {step}: {method} {target} {fields}");
                proxy.request(method, &backend.url(target), &[fields], b"");
                // A copy's source counts as written too (RFC 9111 §4.4).
                (world().files.iter_mut().zip(FILES))
                    .for_each(|it| it.0.promised &= it.1 != target);
            }
            37 => {
                let selector = Selector::Url(url.parse().unwrap());
                proxy.run(proxy.cache().purge(selector)).unwrap();
                let file = &mut world().files[index];
                (file.pinned, file.promised) = (false, false);
            }
            38..50 if index < 3 => {
                let is_stored = proxy.pin(&url) > 0;
                world().files[index].pinned |= is_stored;
            }
            _ => {
                let field = dice
                    .choice(["X: 1", "X: 1", "Accept: */*", "Range: bytes=0-1"])
                    .unwrap();
                let response = proxy.get(&url, &[field]);
                println!(
                    "seed {seed} step {step}: {link:?} {url} {field} {:?}",
                    response.head
                );
                promises_kept += usize::from(link == Link::Down && world().files[index].promised);
                let is_current = world().check(index, field, &response);
                if !is_current && response.result() == "stale" && link == Link::Slow {
                    eventually("the late answer takes effect", || {
                        let again = proxy.get(&url, &[field]);
                        world().check(index, field, &again)
                    });
                }
            }
        }
    }
    promises_kept
}

#[test]
fn no_answer_is_outdated_while_the_backend_is_there_and_no_pinned_file_is_lost() {
    let promises_kept: usize = (0..super::seeds(10)).map(walk).sum();
    assert!(promises_kept > 10, "only {promises_kept}");
}
