//! [`Frontier`]: what is still to be fetched, and in what order. No I/O.
//!
//! What a URL needs comes straight after it, so that a budget buys whole pages. Links wait until
//! every nearer page is done, so that a page is reached by its shortest path.

use std::collections::{BTreeMap, HashSet, VecDeque};

use crate::admin::wire::Answer;
use crate::crawl::{self, Link, Role};
use crate::message::Url;

/// As in browsers.
const MAX_REDIRECTS: usize = 20;
/// How far imports, frames, playlists and folders may nest.
const MAX_NESTING: u32 = 32;
/// After this many URLs in a row that do not fit the budget, no more assets or links are tried, since
/// each try costs the start of a body.
const MAX_MISFITS: u32 = 10;
/// A link whose URL has one of these, with or without `-` or `_`, would end the user's session.
const SIGN_OUT: [&str; 3] = ["logout", "signout", "logoff"];

pub(super) struct Scope {
    pub assets: bool,
    pub depth: u32,
    /// The most URLs to take beyond those named.
    pub max_urls: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Step {
    Get,
    /// A PROPFIND with `Depth: 1`, whose members are fetched.
    List,
}

#[derive(Clone)]
pub(super) struct Job {
    pub url: Url,
    pub step: Step,
    /// The user named it, or a URL that redirects to it.
    pub is_named: bool,
    /// The origin of the named page. Links are followed only within it.
    pub site: String,
    /// A browser would send it an Origin field, if it is not within `site`.
    pub uses_cors: bool,
    /// A backend elsewhere led to it, so it must not reach this machine's own services.
    pub remote: bool,
    /// A folder's file is taken as it is, even if it is a page or a playlist.
    is_file: bool,
    nesting: u32,
    redirected_from: Vec<Url>,
}

impl Job {
    /// The PROPFIND that shows whether this is a WebDAV folder, if its answer to GET leaves that open.
    pub fn folder_probe(&self, status: u16) -> Option<Self> {
        let has_slash = self.url.path().ends_with('/');
        let may_be = matches!(status, 403..=405 | 501) || (has_slash && status == 200);
        (self.is_named && self.step == Step::Get && self.url.query().is_none() && may_be).then(
            || {
                let path = format!("{}/", self.url.path().trim_end_matches('/'));
                Self {
                    url: crawl::usual_spelling(&self.url.with_path(&path)),
                    step: Step::List,
                    ..self.clone()
                }
            },
        )
    }
}

pub(super) struct Frontier {
    scope: Scope,
    queue: VecDeque<Job>,
    /// The pages that are one link further from the named ones.
    next_level: Vec<Job>,
    level: u32,
    seen: HashSet<(Url, Step)>,
    /// The URLs taken beyond those named.
    taken: usize,
    /// The latest URLs in a row that did not fit the budget.
    misfits: u32,
    /// How many URLs were left out, and the first of them, for each reason.
    left_out: BTreeMap<String, (u64, Url)>,
}

impl Frontier {
    pub fn new(named: Vec<Url>, scope: Scope) -> Self {
        let mut seen = HashSet::new();
        let distinct = (named.into_iter()).filter(|url| seen.insert((url.clone(), Step::Get)));
        let job = |url: Url| Job {
            site: url.origin().to_owned(),
            url,
            step: Step::Get,
            is_named: true,
            uses_cors: false,
            remote: false,
            is_file: false,
            nesting: 0,
            redirected_from: Vec::new(),
        };
        Self {
            queue: distinct.map(job).collect(),
            scope,
            next_level: Vec::new(),
            level: 0,
            seen,
            taken: 0,
            misfits: 0,
            left_out: BTreeMap::new(),
        }
    }

    /// `is_idle` says that no job is under way, so that this level can get no more.
    pub fn next(&mut self, is_idle: bool) -> Option<Job> {
        if is_idle && self.queue.is_empty() {
            self.queue.extend(self.next_level.drain(..));
            self.level += 1;
        }
        loop {
            let job = self.queue.pop_front()?;
            if job.is_named || self.misfits < MAX_MISFITS {
                return Some(job);
            }
            self.leave_out(&job, "once the budget was spent".into());
        }
    }

    pub fn note_fit(&mut self, fitted: bool) {
        self.misfits = if fitted { 0 } else { self.misfits + 1 };
    }

    fn leave_out(&mut self, job: &Job, why: String) {
        (self.left_out.entry(why).or_insert((0, job.url.clone()))).0 += 1;
    }

    pub fn waiting(&self) -> usize {
        self.queue.len() + self.next_level.len()
    }

    /// Each reason, with the number of URLs that it left out and the first of them.
    pub fn left_out(&self) -> impl Iterator<Item = (&str, u64, &Url)> {
        (self.left_out.iter()).map(|(why, (count, first))| (why.as_str(), *count, first))
    }

    /// Queues what the answer to `job` names. An error says why its redirect leads nowhere.
    pub fn follow(&mut self, job: &Job, answer: Answer) -> Result<(), String> {
        let mut needed = Vec::new();
        for Link { url, role } in answer.found.links {
            let mut next = Job {
                step: if role == Role::Folder {
                    Step::List
                } else {
                    Step::Get
                },
                is_named: false,
                site: job.site.clone(),
                is_file: role == Role::File,
                uses_cors: role == Role::CorsAsset,
                remote: job.remote || (answer.remote && url.origin() != job.url.origin()),
                nesting: if role == Role::Page {
                    0
                } else {
                    job.nesting + 1
                },
                redirected_from: Vec::new(),
                url,
            };
            match role {
                Role::Redirect => next = redirected(job, next)?,
                _ if job.is_file => continue,
                Role::Page if self.level >= self.scope.depth => continue,
                Role::Page if next.url.origin() != job.site => continue,
                Role::Page => {}
                _ if !self.scope.assets => continue,
                _ => {}
            }
            if !self.admits(&next, role) {
                continue;
            }
            match role {
                Role::Page => self.next_level.push(next),
                _ => needed.push(next),
            }
        }
        for job in needed.into_iter().rev() {
            self.queue.push_front(job);
        }
        Ok(())
    }

    fn admits(&mut self, job: &Job, role: Role) -> bool {
        if !self.seen.insert((job.url.clone(), job.step)) {
            return false;
        }
        let words = job.url.path_and_query().to_ascii_lowercase();
        let words = words.replace(['-', '_'], "");
        let why = if role == Role::Page && SIGN_OUT.iter().any(|it| words.contains(it)) {
            "that may sign out".to_owned()
        } else if job.nesting > MAX_NESTING {
            format!("nested more than {MAX_NESTING} deep")
        } else if self.taken >= self.scope.max_urls {
            format!("past --max-urls {}", self.scope.max_urls)
        } else {
            self.taken += 1;
            return true;
        };
        self.leave_out(job, why);
        false
    }
}

/// The job for a redirect's target, which takes the place of `job`.
fn redirected(job: &Job, target: Job) -> Result<Job, String> {
    let mut next = Job {
        url: target.url,
        remote: target.remote,
        ..job.clone()
    };
    next.redirected_from.push(job.url.clone());
    if next.redirected_from.contains(&next.url) {
        return Err("it redirects in a loop".into());
    } else if next.redirected_from.len() > MAX_REDIRECTS {
        return Err(format!("it redirects more than {MAX_REDIRECTS} times"));
    }
    if job.is_named {
        next.site = next.url.origin().to_owned();
    }
    Ok(next)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crawl::Found;

    #[test]
    fn what_a_backend_elsewhere_names_on_another_origin_gets_a_remote_clients_reach() {
        for (remote, role, target, expected) in [
            (true, Role::Asset, "http://localhost/", true),
            (true, Role::Redirect, "http://localhost/", true),
            (true, Role::Asset, "http://a.test/b", false),
            (false, Role::Asset, "http://localhost/", false),
        ] {
            let scope = Scope {
                assets: true,
                depth: 0,
                max_urls: 1,
            };
            let mut frontier = Frontier::new(vec!["http://a.test/".parse().unwrap()], scope);
            let page = frontier.next(true).unwrap();
            let links = vec![Link {
                url: target.parse().unwrap(),
                role,
            }];
            let found = Found {
                links,
                left_out: None,
            };
            frontier
                .follow(
                    &page,
                    Answer {
                        status: 200,
                        remote,
                        found,
                    },
                )
                .unwrap();
            assert_eq!(frontier.next(true).unwrap().remote, expected, "{target}");
        }
    }
}
