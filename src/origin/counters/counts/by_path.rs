//! The objects that share a path, or lie below one, so that a write costs only what it covers.

use std::collections::BTreeSet;

use super::super::record::{Key, Record};
use crate::message::{Selector, Url};

/// Each object under its path's decoded names, with a slash after each name.
#[derive(Default)]
pub struct PathIndex(BTreeSet<(Vec<u8>, Key)>);

impl PathIndex {
    pub fn insert(&mut self, key: &Key, record: &Record) {
        self.0.extend(row(key, record));
    }

    pub fn remove(&mut self, key: &Key, record: &Record) {
        if let Some(row) = row(key, record) {
            self.0.remove(&row);
        }
    }

    /// The objects that a [`Selector::Path`] or a [`Selector::Folder`] covers.
    pub fn select(&self, selector: &Selector) -> Vec<Key> {
        let (url, is_folder) = match selector {
            Selector::Path(url) => (url, false),
            Selector::Folder(url) => (url, true),
            _ => return Vec::new(),
        };
        let wanted = normal_path(url);
        (self.0.range((wanted.clone(), Key::new(""))..))
            .take_while(|(path, _)| *path == wanted || (is_folder && path.starts_with(&wanted)))
            .map(|(_, key)| key.clone())
            .collect()
    }
}

fn row(key: &Key, record: &Record) -> Option<(Vec<u8>, Key)> {
    let path = key.path().or(record.path.as_deref())?;
    // A server has one origin, so any will do.
    Some((
        normal_path(&Url::new(false, "origin", path).ok()?),
        key.clone(),
    ))
}

fn normal_path(url: &Url) -> Vec<u8> {
    let mut path = Vec::new();
    for name in Selector::segments(url) {
        path.extend_from_slice(&name);
        path.push(b'/');
    }
    path
}
