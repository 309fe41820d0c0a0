//! The paths that proxies want to hear about, and the latest changes among them. It holds nothing
//! about any one proxy. No I/O, and the time is an argument.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

use super::counters::{Counts, Key, State};
use crate::link::{Changes, Cursor, Token};

/// An older cursor sends its proxy back to `validate`.
const MAX_CHANGES: usize = 10_000;
const MAX_PATH_BYTES: usize = 1024;
/// A path is dropped this long after it was last asked for...
const MAX_IDLE: Duration = Duration::from_secs(24 * 3600);
/// ...or when checks of it have failed for this long.
const MAX_FAILING: Duration = Duration::from_secs(600);

pub struct ChangeLog {
    capacity: usize,
    watched: HashMap<String, Watch>,
    /// The last one is at `end`.
    changes: VecDeque<(Token, Event)>,
    end: Cursor,
}

/// What ended a watch.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Event {
    Changed,
    Dropped,
}

struct Watch {
    token: Token,
    key: Key,
    /// The state that proxies were told of.
    state: State,
    asked_at: Instant,
    failing_since: Option<Instant>,
}

impl ChangeLog {
    /// It watches at most `capacity` paths. `log` tells its cursors from those of any other.
    pub fn new(capacity: usize, log: u64) -> Self {
        Self {
            capacity,
            watched: HashMap::new(),
            changes: VecDeque::new(),
            end: Cursor { log, position: 0 },
        }
    }

    pub fn end(&self) -> Cursor {
        self.end
    }

    pub fn paths(&self) -> Vec<String> {
        self.watched.keys().cloned().collect()
    }

    /// Watches `path` for leaving the state that `counts` has for it, if that is the one with
    /// `validator` and there is room. Returns whether it does.
    pub fn watch(
        &mut self,
        path: &str,
        key: &Key,
        validator: &str,
        counts: &Counts,
        now: Instant,
    ) -> bool {
        let validator = validator.strip_prefix("W/").unwrap_or(validator);
        let state = counts.get(key).map(|record| &record.state);
        let Some(state) = state.filter(|state| state.validator() == Some(validator)) else {
            return false;
        };
        let old = self.watched.remove(path);
        if let Some(old) = old.as_ref().filter(|old| old.state != *state) {
            self.record(old.token, Event::Changed);
        }
        let fits = self.watched.len() < self.capacity && path.len() <= MAX_PATH_BYTES;
        if fits {
            let watch = Watch {
                token: old.map_or_else(|| Token::of(path), |old| old.token),
                key: key.clone(),
                state: state.clone(),
                asked_at: now,
                failing_since: None,
            };
            self.watched.insert(path.to_owned(), watch);
        }
        fits
    }

    /// Notes whether a check of `path` gave an answer.
    pub fn checked(&mut self, path: &str, answered: bool, now: Instant) {
        if let Some(watch) = self.watched.get_mut(path) {
            watch.failing_since = (!answered).then(|| watch.failing_since.unwrap_or(now));
        }
    }

    /// Logs and drops the paths whose state has changed. A path that is dropped for any other reason
    /// is logged too, so that no proxy goes on trusting the feed for it.
    pub fn compare(&mut self, counts: &Counts, now: Instant) {
        let event = |watch: &Watch| match counts.get(&watch.key) {
            Some(record) if record.state != watch.state => Some(Event::Changed),
            Some(_) => {
                let keeps_failing = watch.failing_since.is_some_and(|it| now - it > MAX_FAILING);
                (keeps_failing || now - watch.asked_at > MAX_IDLE).then_some(Event::Dropped)
            }
            None => Some(Event::Dropped),
        };
        let mut ended = Vec::new();
        self.watched.retain(|_, watch| {
            let event = event(watch);
            ended.extend(event.map(|event| (watch.token, event)));
            event.is_none()
        });
        ended
            .into_iter()
            .for_each(|(token, event)| self.record(token, event));
    }

    fn record(&mut self, token: Token, event: Event) {
        if self.changes.len() == MAX_CHANGES {
            self.changes.pop_front();
        }
        self.changes.push_back((token, event));
        self.end.position += 1;
    }

    /// What has changed after `cursor`, in at most `limit` tokens. `age` is the time since every
    /// watched path was checked, if the answer is to vouch for them.
    pub fn since(&self, cursor: Cursor, limit: usize, age: Option<Duration>) -> Changes {
        let count = (self.end.position.checked_sub(cursor.position))
            .filter(|&count| cursor.log == self.end.log && count <= self.changes.len() as u64);
        let list = |wanted: Event| {
            let latest = self
                .changes
                .range(self.changes.len() - count.unwrap_or(0) as usize..);
            let numbered = latest.zip(1..).filter(|((_, event), _)| *event == wanted);
            numbered
                .map(|((token, _), number)| (*token, cursor.position + number))
                .collect::<BTreeMap<_, _>>()
        };
        let (changed, dropped) = (list(Event::Changed), list(Event::Dropped));
        let is_complete = count.is_some() && changed.len() + dropped.len() <= limit;
        let mut changes = Changes {
            cursor: self.end,
            changed: is_complete.then_some(changed),
            dropped: if is_complete {
                dropped
            } else {
                BTreeMap::new()
            },
            age: None,
            unknown: Vec::new(),
        };
        if let Some(age) = age.filter(|_| changes.changed.is_some()) {
            let failing = self
                .watched
                .values()
                .filter(|watch| watch.failing_since.is_some());
            let unknown: Vec<_> = failing.map(|watch| watch.token).collect();
            if unknown.len() <= limit {
                (changes.age, changes.unknown) = (age.as_millis().try_into().ok(), unknown);
            }
        }
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::clock::Timestamp;

    fn write(counts: &mut Counts, path: &str, validator: &str) {
        let state = State::Seen {
            validator: validator.into(),
            coding: String::new(),
        };
        counts.write(&Key::new(path), state);
    }

    #[test]
    fn whatever_ends_a_watch_is_logged_for_every_cursor_before_it() {
        let (mut counts, now) = (Counts::new(Timestamp::EPOCH, false), Instant::now());
        let mut log = ChangeLog::new(2, 7);
        let watched = [("/a", "0"), ("/a", "1"), ("/b", "W/1"), ("/c", "1")].map(|(path, tag)| {
            write(&mut counts, path, "1");
            log.watch(path, &Key::new(path), tag, &counts, now)
        });
        assert_eq!(
            watched,
            [false, true, true, false],
            "outdated, or past the capacity"
        );
        let start = log.end();
        write(&mut counts, "/a", "2");
        log.checked("/b", false, now);
        log.compare(&counts, now);
        let changes = log.since(start, 9, Some(Duration::ZERO));
        assert_eq!(changes.changed, Some([(Token::of("/a"), 1)].into()));
        assert_eq!(changes.unknown, [Token::of("/b")]);

        log.compare(&counts, now + 2 * MAX_FAILING);
        let later = log.since(changes.cursor, 9, None);
        assert_eq!(
            later.changed,
            Some([].into()),
            "a backend that is down has changed nothing"
        );
        assert_eq!(later.dropped, [(Token::of("/b"), 2)].into());
        let (foreign, ahead) = (
            Cursor { log: 8, ..start },
            Cursor {
                position: 3,
                ..start
            },
        );
        for (cursor, limit) in [(start, 1), (foreign, 9), (ahead, 9)] {
            assert_eq!(log.since(cursor, limit, None).changed, None);
        }
    }
}
