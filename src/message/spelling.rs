//! How a client spelt the names of its request's fields. Some backends compare their case, and a
//! `HeaderMap` does not keep it.

use std::collections::VecDeque;
use std::sync::Arc;

use http::Request;
use parking_lot::Mutex;

/// Pipelined requests beyond this many lose their spelling.
const MAX_WAITING: usize = 256;

/// The names in a request that are not in Title-Case, each with a colon after it. It is among the
/// request's extensions if there is one.
#[derive(Clone)]
pub struct Spelling(Arc<[u8]>);

impl Spelling {
    /// Changes a name in lower case to how the request spelt it.
    pub fn apply(spelling: Option<&Self>, name: &mut [u8]) {
        let spelt = spelling.and_then(|it| {
            let mut names = it.0.split(|&byte| byte == b':');
            names.find(|spelt| spelt.eq_ignore_ascii_case(name))
        });
        match spelt {
            Some(spelt) => name.copy_from_slice(spelt),
            None => title_case(name),
        }
    }
}

pub(super) fn title_case(name: &mut [u8]) {
    for word in name.split_mut(|&b| b == b'-') {
        word.iter_mut().take(1).for_each(u8::make_ascii_uppercase);
    }
}

/// The spellings of the heads that have been read from one connection, until hyper has parsed them.
#[derive(Clone, Default)]
pub struct Spellings(Arc<Mutex<VecDeque<Option<Spelling>>>>);

impl Spellings {
    /// Gives the connection's next request its spelling.
    pub fn attach<B>(&self, request: &mut Request<B>) {
        if let Some(Some(spelling)) = self.0.lock().pop_front() {
            request.extensions_mut().insert(spelling);
        }
    }
}

/// Makes [`Spellings`] of a connection's field lines.
#[derive(Default)]
pub(super) struct Speller {
    pub spellings: Spellings,
    /// Of the head that is being read.
    names: Vec<u8>,
}

impl Speller {
    pub fn add_line(&mut self, line: &[u8]) {
        let mut starts_word = true;
        for &byte in line.iter().take_while(|&&byte| byte != b':') {
            if (starts_word && byte.is_ascii_lowercase())
                || (!starts_word && byte.is_ascii_uppercase())
            {
                let end = memchr::memchr(b':', line).map_or(0, |colon| colon + 1);
                return self.names.extend_from_slice(&line[..end]);
            }
            starts_word = byte == b'-';
        }
    }

    pub fn end_head(&mut self) {
        let spelling = (!self.names.is_empty()).then(|| Spelling(self.names[..].into()));
        self.names.clear();
        let mut waiting = self.spellings.0.lock();
        if waiting.len() < MAX_WAITING {
            waiting.push_back(spelling);
        }
    }
}
