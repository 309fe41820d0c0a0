//! What has happened to a URL while it is being fetched, so that an answer that was overtaken by a
//! write, a purge or a newer answer is not stored.
//!
//! Only URLs with a fetch under way are listed. So a write costs a look at each of those, and
//! disturbs none that it does not select.

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::cache::query::Query;
use crate::cache::rules::CacheRules;
use crate::message::{Fields, Selector, Url};
use crate::store::{Entry, Id};

/// The newest answers that are remembered for one URL.
const MAX_ANSWERS: usize = 8;
/// Past this many invalidated groups, a URL's fetches count as invalidated themselves.
const MAX_GROUPS: usize = 1024;

#[derive(Clone, Default)]
pub(super) struct Tickets(Arc<Mutex<OpenUrls>>);

type OpenUrls = HashMap<Id, (Url, Weak<OpenUrl>)>;

/// Taken before a request is sent, and handed in with its answer.
#[derive(Clone)]
pub(in crate::cache) struct Ticket {
    url: Arc<OpenUrl>,
    /// Its place among the tickets of its URL.
    number: u64,
    /// The URL's count of writes when it was taken.
    writes: u64,
}

/// A URL for which some ticket exists.
struct OpenUrl {
    tickets: Tickets,
    id: Id,
    news: Mutex<News>,
}

#[derive(Default)]
struct News {
    issued: u64,
    writes: u64,
    /// Each invalidated group of the URL's origin, with the last ticket that had been issued then.
    groups: HashMap<String, u64>,
    answers: SmallVec<[SeenAnswer; 1]>,
}

struct SeenAnswer {
    number: u64,
    query: Arc<Query>,
    /// `None` if no other response can be taken for the same.
    version: Option<u64>,
}

/// A hash of the status and the validator, if there is one.
fn version(status: StatusCode, fields: &Fields) -> Option<u64> {
    let validator = (fields.first("etag")).or_else(|| fields.first("last-modified"))?;
    let status = match status {
        StatusCode::PARTIAL_CONTENT => StatusCode::OK,
        status => status,
    };
    Some(xxh3_64_with_seed(validator, status.as_u16().into()))
}

impl Tickets {
    pub fn issue(&self, query: &Query) -> Ticket {
        let mut open = self.0.lock();
        let listed = open.get(&query.id).and_then(|(_, url)| url.upgrade());
        let url = listed.unwrap_or_else(|| {
            let url = Arc::new(OpenUrl {
                tickets: self.clone(),
                id: query.id,
                news: Mutex::default(),
            });
            open.insert(query.id, (query.key().clone(), Arc::downgrade(&url)));
            url
        });
        drop(open);
        let mut news = url.news.lock();
        news.issued += 1;
        let (number, writes) = (news.issued, news.writes);
        drop(news);
        Ticket {
            url,
            number,
            writes,
        }
    }

    /// Counts one write against every URL that any of `selectors` selects.
    pub fn void(&self, selectors: &[Selector]) {
        let mut touched = Vec::new();
        for (url, open) in self.0.lock().values() {
            let is_selected = selectors.iter().any(|it| it.matches(url, &[]));
            let groups = selectors.iter().filter_map(|selector| match selector {
                Selector::Group { origin, name } => {
                    (origin.as_ref().is_none_or(|it| it == url.origin())).then_some(name)
                }
                _ => None,
            });
            let groups: Vec<_> = groups.collect();
            if is_selected || !groups.is_empty() {
                touched.extend(open.upgrade().map(|open| (open, is_selected, groups)));
            }
        }
        // Outside the table's lock, which dropping the last reference to a URL takes.
        for (open, is_selected, groups) in touched {
            let news = &mut *open.news.lock();
            let marks = groups.into_iter().map(|name| (name.clone(), news.issued));
            news.groups.extend(marks);
            if is_selected || news.groups.len() > MAX_GROUPS {
                news.writes += 1;
                news.groups.clear();
            }
        }
    }
}

impl Ticket {
    /// The ticket that a write's own answer is stored under.
    pub fn after_one_write(self) -> Self {
        let writes = self.writes + 1;
        Self { writes, ..self }
    }

    /// No write or purge has selected the URL since the ticket was taken.
    pub fn holds(&self) -> bool {
        self.url.news.lock().writes == self.writes
    }

    /// Tells the fetches that were sent earlier what the backend has answered to this one.
    /// `forbids_storing` is true if the answer's own fields keep it out of the cache.
    pub fn note_answer(
        &self,
        query: &Arc<Query>,
        status: StatusCode,
        fields: &Fields,
        forbids_storing: bool,
    ) {
        if self.number == 1 {
            return;
        }
        let answer = SeenAnswer {
            number: self.number,
            query: query.clone(),
            version: (!forbids_storing)
                .then(|| version(status, fields))
                .flatten(),
        };
        let answers = &mut self.url.news.lock().answers;
        if answers.len() == MAX_ANSWERS {
            answers.remove(0);
        }
        answers.push(answer);
    }

    /// Nothing since the ticket was taken speaks against `entry`, the answer to its request.
    pub fn allows(&self, entry: &Entry, rules: &CacheRules) -> bool {
        let news = self.url.news.lock();
        let is_invalidated = |group| news.groups.get(group) >= Some(&self.number);
        let contradicts = |newer: &SeenAnswer| {
            newer.number > self.number
                && (newer.version.is_none()
                    || newer.version != version(entry.status(), &entry.fields))
                && rules.is_for(&newer.query, entry)
        };
        news.writes == self.writes
            && !entry.record.groups.iter().any(is_invalidated)
            && !news.answers.iter().any(contradicts)
    }
}

impl Drop for OpenUrl {
    fn drop(&mut self) {
        let mut open = self.tickets.0.lock();
        // A new ticket may have listed the URL afresh since the last one was dropped.
        if (open.get(&self.id)).is_some_and(|(_, listed)| listed.strong_count() == 0) {
            open.remove(&self.id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::testing::{entry, query, rules};

    const FIELDS: [(&str, &str); 4] = [
        ("Cache-Control", "max-age=60"),
        ("ETag", "\"1\""),
        ("Vary", "Accept"),
        ("Cache-Groups", "\"g\""),
    ];

    #[test]
    fn a_write_voids_only_the_fetches_that_it_selects() {
        let (rules, tickets) = (rules(&[]), Tickets::default());
        let asked = query(&rules, "/d/a?signed", &[]);
        let answer = entry(&rules, &asked, &FIELDS, b"");
        let url = |text| asked.url.join(text).unwrap();
        let group = |origin: &str, name: &str| Selector::Group {
            origin: Some(origin.into()),
            name: name.into(),
        };
        for (selector, voids) in [
            (Selector::Path(url("/d/a")), true),
            (Selector::Folder(url("/d")), true),
            (group("http://backend.test", "g"), true),
            (Selector::Folder(url("/d/b")), false),
            (Selector::Folder(url("http://other.test/")), false),
            (group("http://backend.test", "h"), false),
            (group("http://other.test", "g"), false),
        ] {
            let before = tickets.issue(&asked);
            tickets.void(std::slice::from_ref(&selector));
            assert_eq!(before.allows(&answer, &rules), !voids, "{selector:?}");
            assert!(tickets.issue(&asked).allows(&answer, &rules));
        }
        assert!(tickets.0.lock().is_empty());
    }

    #[test]
    fn a_newer_answer_overtakes_only_an_older_one_that_it_contradicts() {
        let (rules, tickets) = (rules(&[]), Tickets::default());
        let asked = query(&rules, "/", &[("Accept", "a")]);
        let answer = entry(&rules, &asked, &FIELDS, b"");
        for (accept, status, tag, overtakes) in [
            ("a", StatusCode::OK, "\"2\"", true),
            ("a", StatusCode::NOT_FOUND, "\"1\"", true),
            ("a", StatusCode::PARTIAL_CONTENT, "\"1\"", false),
            ("b", StatusCode::OK, "\"2\"", false),
        ] {
            let other = query(&rules, "/", &[("Accept", accept)]);
            let [older, newer, newest] = [&asked, &other, &asked].map(|it| tickets.issue(it));
            newer.note_answer(&other, status, &Fields::from_iter([("ETag", tag)]), false);
            assert_eq!(older.allows(&answer, &rules), !overtakes, "{status} {tag}");
            assert!(newest.allows(&answer, &rules));
        }
    }
}
