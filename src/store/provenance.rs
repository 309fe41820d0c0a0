//! What format 2 adds to a record: how the response came to be stored.

use serde::{Deserialize, Serialize};

use crate::semantics::{Audience, Terms};

/// Who fetched a response and under which rule, and so who may have it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    pub audience: Audience,
    /// For a user's copy: the names of the fields and cookies that named the user.
    pub named_by: Vec<String>,
    /// The patterns of `ignore_query` that took something out of its key.
    pub ignored_query: Vec<String>,
    /// The names that `ignore_vary` took out of its Vary field.
    pub ignored_vary: Vec<String>,
    /// See [`essential_digest`](crate::semantics::substitute::essential_digest).
    pub essential_digest: u128,
    pub keeping: Keeping,
    /// Set if it is the recorded answer to something other than a GET.
    pub read: Option<ReadKey>,
}

/// Why the user wants a response to be there offline.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keeping {
    /// `pannier warm` asked for it, or for a version that it replaced.
    pub warmed: bool,
    /// It, or a version that it replaced, came while recording was on.
    pub recorded: bool,
    /// It could not otherwise be stored, and answers only when there is no backend.
    pub offline_only: bool,
}

impl Keeping {
    /// The policy cannot refuse it, and it answers with no backend whatever its directives say.
    pub fn is_wanted_offline(self) -> bool {
        self.warmed || self.recorded
    }

    /// Takes over the user's wishes from a version that it replaces.
    pub fn inherit(&mut self, old: Self) {
        self.warmed |= old.warmed;
        self.recorded |= old.recorded;
    }
}

/// What tells one read of a URL from another, such as two GraphQL queries.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReadKey {
    pub method: String,
    /// A keyed hash of what was asked for. The request's body is not stored.
    pub digest: [u8; 16],
}

impl Provenance {
    /// All that can be told of a record that format 1 wrote.
    pub(super) fn of_format_1(terms: &Terms) -> Self {
        let audience = if terms.private {
            Audience::Format1Private
        } else if terms.has_lifetime() {
            Audience::Everybody
        } else {
            Audience::Format1Unknown
        };
        Self {
            audience,
            ..Self::default()
        }
    }

    /// Whoever may have one of the two responses may have the other's bytes.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let both_shared = [self, other].map(|it| it.audience.is_shared_by_backend()) == [true; 2];
        (both_shared || self.audience == other.audience)
            && self.ignored_query == other.ignored_query
    }
}
