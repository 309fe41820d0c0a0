//! Purges made here that have not reached Redis yet.

use std::collections::VecDeque;

use super::notice::Notice;
use crate::message::Url;

/// Past this they all become one [`Notice::Lost`].
const MAX_UNSENT: usize = 10_000;

#[derive(Default)]
pub struct Outbox {
    /// Each with its number, in rising order.
    notices: VecDeque<(u64, Notice)>,
    last: u64,
}

impl Outbox {
    pub fn push(&mut self, mut notice: Notice) {
        if self.notices.len() >= MAX_UNSENT {
            // An API that is written to over and over fills the outbox with repeats of a few URLs.
            let mut seen = std::collections::HashSet::new();
            self.notices
                .retain(|(_, notice)| seen.insert(serde_json::to_string(notice).ok()));
            if self.notices.len() >= MAX_UNSENT / 2 {
                self.notices.clear();
                notice = Notice::Lost;
            }
        }
        self.last += 1;
        self.notices.push_back((self.last, notice));
    }

    /// The number of the latest notice.
    pub fn last(&self) -> u64 {
        self.last
    }

    pub fn len(&self) -> usize {
        self.notices.len()
    }

    /// The oldest notices, at most `most`, and the number of the last of them.
    pub fn oldest(&self, most: usize) -> Option<(Vec<Notice>, u64)> {
        let batch = self.notices.iter().take(most);
        let (through, _) = batch.clone().next_back()?;
        Some((batch.map(|(_, notice)| notice.clone()).collect(), *through))
    }

    pub fn remove_through(&mut self, number: u64) {
        let sent = self.notices.partition_point(|(n, _)| *n <= number);
        self.notices.drain(..sent);
    }

    /// Whether an unsent purge covers this response, which Redis may therefore still hold.
    pub fn covers(&self, url: &Url, groups: &[String]) -> bool {
        self.notices.iter().any(|(_, notice)| match notice {
            Notice::Purge(selector) => selector.matches(url, groups),
            Notice::Lost => true,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::Selector;

    fn url(number: usize) -> Url {
        format!("http://a/{number}").parse().unwrap()
    }

    fn filled(urls: usize) -> Outbox {
        let mut outbox = Outbox::default();
        for number in 0..=MAX_UNSENT {
            outbox.push(Notice::Purge(Selector::Url(url(number % urls))));
        }
        outbox
    }

    #[test]
    fn repeats_make_room_in_a_full_outbox() {
        let mut outbox = filled(3);
        assert!(outbox.covers(&url(2), &[]) && !outbox.covers(&url(3), &[]));
        let (batch, through) = outbox.oldest(3).unwrap();
        assert_eq!(batch[2], Notice::Purge(Selector::Url(url(2))));
        outbox.remove_through(through);
        assert_eq!(outbox.len(), 1);
    }

    #[test]
    fn an_outbox_that_overflows_says_that_purges_were_lost() {
        let outbox = filled(usize::MAX);
        assert_eq!(outbox.oldest(9), Some((vec![Notice::Lost], outbox.last())));
    }
}
