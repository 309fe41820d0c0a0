//! Builds the parts of the cache, alone or on those below them, for their unit tests.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use http::StatusCode;
use prometheus::Registry;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::entry_for::{ResponseHead, entry_for};
use super::fetch::Fetcher;
use super::inventory::Inventory;
use super::lookup::Finder;
use super::query::{Purpose, Query};
use super::rules::CacheRules;
use super::state::{Snapshot, State};
use super::stored::Lookup;
use crate::access::Reach;
use crate::clock::{Clock, Timestamp};
use crate::hints;
use crate::message::{Fields, Url};
use crate::settings::{Settings, Sources};
use crate::store::{Directory, Entry};
use crate::upstream::{self, Upstream};

pub const NOW: Timestamp = Timestamp::from_secs(1_800_000_000);
pub type Lines<'a> = &'a [(&'a str, &'a str)];

fn clock() -> Clock {
    Clock::manual(UNIX_EPOCH + Duration::from_millis(NOW.as_millis()))
}

/// `lines` are as `--set` takes them.
fn settings(lines: &[&str]) -> Settings {
    let pairs = lines.iter().filter_map(|line| line.split_once('='));
    let flags = pairs
        .map(|(key, value)| (key.into(), value.into()))
        .collect();
    Settings::load(&Sources {
        flags,
        ..Sources::default()
    })
    .unwrap()
}

pub fn rules(lines: &[&str]) -> CacheRules {
    CacheRules::new(&settings(lines), b"secret")
}

/// A client's GET of a URL, or of a path on a backend that does not exist.
pub fn query(rules: &CacheRules, target: &str, fields: Lines) -> Arc<Query> {
    let url = "http://backend.test"
        .parse::<Url>()
        .unwrap()
        .join(target)
        .unwrap();
    let fields = fields.iter().copied().collect();
    rules.own_query(url, &fields, Reach::Local, Purpose::Client)
}

/// The entry for a 200 that came at [`NOW`].
pub fn entry(rules: &CacheRules, query: &Query, fields: Lines, body: &[u8]) -> Entry {
    let fields: Fields = fields.iter().copied().collect();
    let head = ResponseHead {
        status: StatusCode::OK,
        fields: &fields,
        hint: hints::parse(fields.all(hints::NAME)).unwrap(),
        sent: NOW,
        received: clock().now(),
        generation: 0,
        local_only: false,
        audience: None,
    };
    let mut entry = entry_for(rules, query, &head, |_| false).unwrap();
    entry.record.length = body.len() as u64;
    entry
}

/// An inventory on a directory of its own, with the two parts that it needs.
pub struct Parts {
    pub settings: Settings,
    pub rules: Arc<CacheRules>,
    pub state: Arc<State>,
    pub inventory: Arc<Inventory>,
    pub clock: Clock,
    _directory: TempDir,
}

impl Parts {
    pub async fn new(lines: &[&str]) -> Self {
        let (settings, folder, clock) = (settings(lines), TempDir::new().unwrap(), clock());
        let (rules, state) = (
            Arc::new(rules(lines)),
            Arc::new(State::new(Snapshot::default(), false)),
        );
        let (directory, registry) = (Directory::open(folder.path()).unwrap(), Registry::new());
        let inventory = Inventory::open(
            &settings,
            directory,
            &rules,
            &state,
            clock.clone(),
            Vec::new(),
            &registry,
        )
        .unwrap();
        inventory.ready().await;
        Self {
            settings,
            rules,
            state,
            inventory,
            clock,
            _directory: folder,
        }
    }

    pub fn fetcher(&self) -> Arc<Fetcher> {
        let registry = Registry::new();
        let upstream = Upstream::new(upstream::Options::default(), &registry).unwrap();
        Fetcher::new(
            &self.settings,
            &self.rules,
            &self.state,
            &self.inventory,
            upstream,
            &registry,
        )
        .unwrap()
    }

    pub async fn lookup(&self, query: &Query) -> Lookup {
        Finder::new(&self.rules, &self.state, &self.inventory)
            .lookup(query)
            .await
    }
}

impl Drop for Parts {
    fn drop(&mut self) {
        self.inventory.close();
    }
}

/// A backend on loopback that answers each request with the next of `heads` and the body `ok`.
/// Returns its URL, and the heads of the requests that it gets.
pub async fn backend(heads: &'static [&str]) -> (String, mpsc::UnboundedReceiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let (seen, requests) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        for head in heads {
            let mut socket = BufReader::new(listener.accept().await.unwrap().0);
            let mut request = String::new();
            while socket.read_line(&mut request).await.unwrap() > 2 {}
            let _ = seen.send(request);
            let body = if head.starts_with("304") { "" } else { "ok" };
            let response =
                format!("HTTP/1.1 {head}\r\nConnection: close\r\nContent-Length: 2\r\n\r\n{body}");
            socket.write_all(response.as_bytes()).await.unwrap();
        }
    });
    (url, requests)
}
