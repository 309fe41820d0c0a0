//! Whose an answer is. [`Audience::of`] decides that once, when the answer is stored, and every way
//! to a stored body asks [`Audience::permits`].
//!
//! Only the backend can share the answer to a signed-in request. Nothing that pannier supplies does:
//! not a guessed lifetime, a rule's `lifetime`, a stale fallback or the offline switch.

use http::HeaderMap;
use serde::{Deserialize, Serialize};

use super::directives::Directives;
use super::user::{Credentials, Requester, UserKey};
use super::vary::{self, Keying};
use crate::message::Fields;

/// The order of the variants is part of the stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Audience {
    /// The backend gave it a lifetime, and the request had no credential but cookies.
    #[default]
    Everybody,
    /// The request was not signed in. With no lifetime, it may be the page that only guests see.
    Guests {
        extra_credentials: u32,
    },
    /// The backend lets others have this answer to a credential, for as long as it says.
    /// `fetched_by` is `None` if that was a user of another proxy.
    WhileAllowed {
        fetched_by: Option<UserKey>,
    },
    User(UserKey),
    /// It would not be shared but for `user = []`.
    DeclaredShared,
    /// Stored by format 1 for one credential, which its variant's digest checks.
    Format1Private,
    /// Stored by format 1 with no lifetime from its backend. Anybody may have fetched it.
    Format1Unknown,
}

/// What a request may do with a stored response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permission {
    Denied,
    /// Only under the offline switch. Its validator is never sent.
    WhenOffline,
    /// Only with the backend gone or the offline switch on. Its validator is never sent.
    WithoutBackend,
    /// Only while the backend's own directives allow, and after that to revalidate it.
    AsDirected,
    Full,
}

impl Permission {
    /// The response may answer, or be revalidated, while there is a backend to ask.
    pub fn holds_online(self) -> bool {
        matches!(self, Self::AsDirected | Self::Full)
    }
}

impl Audience {
    /// `has_lifetime` is true if the backend itself gave a lifetime above zero.
    pub(super) fn of(
        requester: &Requester,
        request: &HeaderMap,
        response: &Fields,
        directives: &Directives,
        has_lifetime: bool,
    ) -> Self {
        let restricted = directives.private || directives.no_store;
        let reusable = has_lifetime && !restricted;
        let marked_shared = !restricted
            && (directives.public
                || directives.s_maxage.is_some()
                || (directives.must_revalidate && has_lifetime));
        match (requester.user, requester.credentials) {
            (None, Credentials::None | Credentials::Cookies) if reusable => Self::Everybody,
            (None, Credentials::None) if !directives.private => Self::Guests {
                extra_credentials: requester.extra_credentials,
            },
            (None, _) => Self::DeclaredShared,
            // Nobody else could select it, and as one user's it takes no place among the variants.
            (Some(user), _) if vary::names_credential_of(response, request) => Self::User(user),
            (Some(_), Credentials::Cookies) if reusable => Self::Everybody,
            (fetched_by, Credentials::Other) if marked_shared => Self::WhileAllowed { fetched_by },
            (Some(user), _) => Self::User(user),
        }
    }

    /// An offline copy is never shared beyond what `user` itself says.
    pub(super) fn of_offline_copy(requester: &Requester) -> Self {
        match requester.user {
            Some(user) => Self::User(user),
            None if requester.same_for_everybody => Self::DeclaredShared,
            None => Self::Guests {
                extra_credentials: requester.extra_credentials,
            },
        }
    }

    pub fn permits(self, requester: &Requester) -> Permission {
        match self {
            Self::Everybody => Permission::Full,
            // The request that fetched it may have had what has since been named a credential.
            Self::Guests { extra_credentials }
                if ![0, extra_credentials].contains(&requester.extra_credentials) =>
            {
                Permission::Denied
            }
            Self::Guests { .. } if requester.user.is_some() => Permission::WithoutBackend,
            Self::Guests { .. } => Permission::Full,
            Self::WhileAllowed { fetched_by }
                if requester.same_for_everybody
                    || (fetched_by.is_some() && fetched_by == requester.user) =>
            {
                Permission::Full
            }
            Self::WhileAllowed { .. } => Permission::AsDirected,
            Self::User(user) if requester.user == Some(user) => Permission::Full,
            Self::DeclaredShared if requester.same_for_everybody => Permission::Full,
            Self::Format1Private => Permission::Full,
            Self::Format1Unknown => Permission::WhenOffline,
            Self::User(_) | Self::DeclaredShared => Permission::Denied,
        }
    }

    /// The one user whose copy it is, and under whose id it is stored.
    pub fn user(self) -> Option<UserKey> {
        match self {
            Self::User(user) => Some(user),
            _ => None,
        }
    }

    pub fn is_personal(self) -> bool {
        matches!(self, Self::User(_) | Self::Format1Private)
    }

    pub fn keying(self) -> Keying {
        match self {
            Self::User(_) => Keying::Personal,
            Self::Format1Private => Keying::Format1Private,
            _ => Keying::Shared,
        }
    }

    /// The backend said that everybody gets these same bytes.
    pub fn is_shared_by_backend(self) -> bool {
        matches!(self, Self::Everybody | Self::WhileAllowed { .. })
    }

    /// The audience that it has at another proxy, if it may go to one.
    pub fn in_fleet(self) -> Option<Self> {
        match self {
            Self::Everybody | Self::Guests { .. } => Some(self),
            Self::WhileAllowed { .. } => Some(Self::WhileAllowed { fetched_by: None }),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Permission::*;
    use super::*;
    use crate::semantics::user::tests::{headers, requester};

    fn audience(users: &str, request: &str, control: &str, vary: &str) -> Audience {
        let response = Fields::from_iter([("Cache-Control", control), ("Vary", vary)]);
        let directives = Directives::of_response(&response);
        let lifetime = directives.s_maxage.or(directives.max_age);
        let has_lifetime = lifetime.is_some_and(|it| it.0 > 0) && !directives.no_cache;
        let (requester, request) = (requester(users, request), headers(request));
        Audience::of(&requester, &request, &response, &directives, has_lifetime)
    }

    #[test]
    fn only_the_backend_shares_the_answer_to_a_signed_in_request() {
        let (cookie, bearer, key) = ("Cookie: sid=1", "Authorization: 1", "X-Api-Key: 1");
        // `user`, the request, Cache-Control; then what another user and a guest may do.
        #[rustfmt::skip]
        let table = [
            ("auto", "", "max-age=9", Full, Full),
            ("auto", "", "", WithoutBackend, Full),
            ("auto", "Cookie: _ga=1", "max-age=0", WithoutBackend, Full),
            ("auto", cookie, "max-age=9", Full, Full),
            ("auto", cookie, "", Denied, Denied),
            ("auto", cookie, "public, max-age=0", Denied, Denied),
            ("auto", cookie, "max-age=9, private", Denied, Denied),
            ("auto", cookie, "max-age=9, no-cache", Denied, Denied),
            ("auto", cookie, "max-age=9, no-store", Denied, Denied),
            ("auto", key, "max-age=9", Denied, Denied),
            ("auto", "X-Auth-Token: 1|Cookie: a=1", "max-age=9", Denied, Denied),
            ("auto", key, "public", AsDirected, AsDirected),
            ("auto", bearer, "s-maxage=9", AsDirected, AsDirected),
            ("auto", bearer, "max-age=9, must-revalidate", AsDirected, AsDirected),
            ("auto", bearer, "max-age=0, must-revalidate", Denied, Denied),
            ("auto", bearer, "public, max-age=9, private", Denied, Denied),
            ("auto", bearer, "public, max-age=9, no-store", Denied, Denied),
            ("header:X-Me", "X-Me: 1", "max-age=9", Denied, Denied),
            ("cookie:sid", "Cookie: sid=1|X-Api-Key: 1", "max-age=9", Denied, Denied),
            ("cookie:sid", bearer, "", Denied, Denied),
            ("", bearer, "private", Full, Full),
        ];
        for (users, request, control, other, guest) in table {
            let audience = audience(users, request, control, "");
            let permitted = [request, "Cookie: sid=2|X-Me: 2", ""]
                .map(|lines| audience.permits(&requester(users, lines)));
            assert_eq!(permitted, [Full, other, guest], "{request}: {control}");
        }
    }

    #[test]
    fn an_answer_that_varies_by_its_credential_is_personal() {
        let varied = |vary| audience("auto", "Cookie: sid=1", "public, max-age=9", vary);
        assert!(varied("Accept, COOKIE").is_personal());
        assert_eq!(varied("Authorization"), Audience::Everybody);
    }

    #[test]
    fn a_change_of_the_user_setting_widens_nothing() {
        // `user` when it was stored, the request, and `user` when the same request comes again.
        for (then, request, now) in [
            ("", "Cookie: sid=1", "auto"),
            ("cookie:sid", "Cookie: sid=1", "auto"),
            ("auto", "Cookie: sid=1", ""),
        ] {
            let audience = audience(then, request, "", "");
            assert_eq!(audience.permits(&requester(now, request)), Denied);
        }
        let taken_for_a_guest = audience("auto", "X-Me: 1", "", "");
        let guest = requester("header:X-Me", "");
        assert_eq!(taken_for_a_guest.permits(&guest), Denied);
    }

    #[test]
    fn nothing_personal_goes_to_the_fleet() {
        let in_fleet = |users, control| audience(users, "X-Api-Key: 1", control, "").in_fleet();
        assert_eq!([in_fleet("auto", ""), in_fleet("", "")], [None; 2]);
        let shared = in_fleet("auto", "public").unwrap();
        assert_eq!(shared, Audience::WhileAllowed { fetched_by: None });
        assert_eq!(shared.permits(&Requester::default()), AsDirected);
    }
}
