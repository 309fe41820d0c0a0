//! Pins: URLs whose responses stay whatever the policy says. A pin covers every variant, every
//! user's copy and every later version.
//!
//! On disk a pin is a flag in the records of its URL. While the URL has none, as after a write, the
//! pin waits in a small file.

use std::io;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use super::{Inventory, PurgeError};
use crate::message::{Selector, Url};
use crate::store::{self, Directory, Entry, Found, Id};

const WAITING_FILE: &str = "pins";

/// A waiting pin of format 1: a partition's key and an entry's id.
pub(in crate::cache) type Format1Pin = (u32, Id);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Pin {
    /// `None` for a pin that was waiting in format 1, until its next version comes.
    url: Option<Url>,
    groups: Vec<String>,
    /// A write is removing its entries, or has done so since the start.
    was_written: bool,
}

pub(super) struct Pins {
    by_url: RwLock<HashMap<Id, Pin>>,
    /// What the file holds. Locked while that is written.
    saved: Mutex<Vec<(Id, Pin)>>,
}

impl Pins {
    /// Reads the pins that wait. Blocks.
    pub fn restore(directory: &Directory, of_format_1: &[Format1Pin]) -> Self {
        let saved: Vec<(Id, Pin)> = directory.load(WAITING_FILE).unwrap_or_default();
        let of_format_1 = (of_format_1.iter()).map(|&(_, id)| (store::base_of(id), Pin::default()));
        Self {
            by_url: RwLock::new(of_format_1.chain(saved.clone()).collect()),
            saved: Mutex::new(saved),
        }
    }

    pub fn has(&self, url: Id) -> bool {
        self.by_url.read().contains_key(&url)
    }

    /// Pins the URL of `entry`.
    pub fn add(&self, Entry { record, .. }: &Entry) {
        let pin = Pin {
            url: Some(record.url.clone()),
            groups: record.groups.clone(),
            was_written: false,
        };
        self.by_url.write().insert(store::url_id(&record.url), pin);
    }

    /// Whether the URL of an entry that is about to be stored is pinned.
    pub fn cover(&self, Entry { record, .. }: &Entry) -> bool {
        let url = store::url_id(&record.url);
        let is_pinned = self.has(url);
        if is_pinned && let Some(pin) = self.by_url.write().get_mut(&url) {
            (pin.url, pin.groups) = (Some(record.url.clone()), record.groups.clone());
        }
        is_pinned
    }

    /// Has the next save put this URL's pin in the file, though it may still have entries then.
    pub fn expect_removal(&self, url: &Url) {
        if let Some(pin) = self.by_url.write().get_mut(&store::url_id(url)) {
            pin.was_written = true;
        }
    }

    /// Lifts the pins that `selector` selects. Returns their URLs.
    pub fn lift(&self, selector: &Selector) -> Vec<Url> {
        let mut pins = self.by_url.write();
        if let Selector::Url(url) = selector {
            return Vec::from_iter(pins.remove(&store::url_id(url)).map(|_| url.clone()));
        }
        let lifted = pins.extract_if(|_, pin| match &pin.url {
            Some(url) => selector.matches(url, &pin.groups),
            None => *selector == Selector::All,
        });
        lifted.filter_map(|(_, pin)| pin.url).collect()
    }
}

impl Inventory {
    /// Whether the URL with this id is pinned.
    pub fn is_pinned(&self, url: Id) -> bool {
        self.pins.has(url)
    }

    /// Saves the pins that no record may be holding. Blocks.
    pub fn save_pins(&self) -> io::Result<()> {
        let mut saved = self.pins.saved.lock();
        let has_entry = |url| !self.store.ids_of(url).is_empty() || self.store.has_personal(url);
        let mut waiting: Vec<_> = (self.pins.by_url.read().iter())
            .filter(|&(&url, pin)| pin.was_written || !has_entry(url))
            .map(|(&url, pin)| (url, pin.clone()))
            .collect();
        waiting.sort_unstable_by_key(|&(url, _)| url);
        if waiting != *saved {
            self.store.directory().save(WAITING_FILE, &waiting)?;
            *saved = waiting;
        }
        Ok(())
    }

    /// False if the disk refused.
    pub(super) async fn settle_pins(self: &Arc<Self>) -> bool {
        let this = self.clone();
        let saving = tokio::task::spawn_blocking(move || this.save_pins());
        matches!(saving.await, Ok(Ok(())))
    }

    /// Pins the URLs of the selected responses, or unpins the selected URLs. Returns how many
    /// responses they have.
    pub async fn pin(
        self: &Arc<Self>,
        selector: &Selector,
        pinned: bool,
    ) -> Result<u64, PurgeError> {
        if !self.store.is_writable() {
            return Err(PurgeError);
        }
        self.ready().await;
        let mut urls = foldhash::HashSet::default();
        if !pinned {
            urls.extend(self.pins.lift(selector));
        }
        self.for_each_selected(selector, |Found { entry, .. }| {
            match pinned {
                true => self.pins.add(&entry),
                false => drop(self.pins.lift(&Selector::Url(entry.record.url.clone()))),
            }
            urls.insert(entry.record.url.clone());
        })
        .await;
        self.wait_for_commits();
        let mut count = 0;
        for url in urls {
            self.for_each_selected(&Selector::Url(url), |Found { entry, .. }| {
                if entry.row.pinned != pinned {
                    self.amend((*entry).clone(), &entry);
                }
                count += 1;
            })
            .await;
        }
        let settled = self.store.settle(true).await && (pinned || self.settle_pins().await);
        settled.then_some(count).ok_or(PurgeError)
    }
}
