//! Which answers may be for one user alone. Such an answer is not packed, since its packed size can
//! give away its secrets, and is neither kept as a base nor watched. No I/O.

use std::sync::LazyLock;

use http::HeaderMap;
use ring::hmac;

use crate::link::Offer;
use crate::message::{Fields, list};
use crate::semantics::{Directives, Requester, Users, parse_date};

/// The strongest kind of credential in a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignedIn {
    No,
    ByCookie,
    ByToken,
}

impl SignedIn {
    pub fn of(request: &HeaderMap, offer: &Offer) -> Self {
        // Only whether there is a user matters here, not who.
        static KEY: LazyLock<hmac::Key> = LazyLock::new(|| hmac::Key::new(hmac::HMAC_SHA256, b""));
        let has_user = |request| Requester::of(request, None, &Users::Auto, &KEY).is_signed_in();
        if offer.user {
            return Self::ByToken;
        }
        if !has_user(request) {
            return Self::No;
        }
        let mut without_cookies = request.clone();
        without_cookies.remove(http::header::COOKIE);
        if has_user(&without_cookies) {
            Self::ByToken
        } else {
            Self::ByCookie
        }
    }

    /// Whether anybody may have `response`, by the rules by which the proxy shares an answer.
    pub fn shares(self, response: &Fields) -> bool {
        let directives = Directives::of_response(response);
        let is_about_format = |name: &[u8]| {
            let formats = [
                "accept",
                "accept-encoding",
                "accept-language",
                "origin",
                "user-agent",
            ];
            formats
                .iter()
                .any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
        };
        let varies = || response.all("vary").flat_map(list);
        let may_vary_by_user = !varies().all(is_about_format);
        let is_marked_shared = directives.public
            || directives.s_maxage.is_some()
            || (directives.must_revalidate && has_lifetime(response));
        let allowed = match self {
            Self::No => !response.has("set-cookie") || has_lifetime(response),
            Self::ByCookie => has_lifetime(response) && !may_vary_by_user,
            Self::ByToken => is_marked_shared && !may_vary_by_user,
        };
        allowed && !directives.private && !directives.no_store && varies().all(|name| name != b"*")
    }
}

/// The backend gave `response` a lifetime above zero.
pub fn has_lifetime(response: &Fields) -> bool {
    let directives = Directives::of_response(response);
    let date = |name| response.first(name).and_then(parse_date);
    !directives.no_cache
        && match directives.s_maxage.or(directives.max_age) {
            Some(lifetime) => lifetime.0 > 0,
            None => date("expires")
                .zip(date("date"))
                .is_some_and(|(expires, now)| expires > now),
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_backend_shares_the_answer_to_a_signed_in_request() {
        let (fresh, public) = (("Cache-Control", "max-age=60"), ("Cache-Control", "public"));
        let (cookie, token) = (("cookie", "session=1"), ("x-api-key", "1"));
        for (credential, response, shared) in [
            (("accept", "*/*"), &[][..], true),
            (("cookie", "_ga=1"), &[], true),
            (("accept", "*/*"), &[("Cache-Control", "Private")], false),
            (("accept", "*/*"), &[("Cache-Control", "no-store")], false),
            (("accept", "*/*"), &[("Set-Cookie", "csrf=1")], false),
            (cookie, &[], false),
            (cookie, &[fresh], true),
            (cookie, &[fresh, ("Vary", "Cookie")], false),
            (token, &[fresh], false),
            (token, &[public], true),
        ] {
            let mut request = HeaderMap::new();
            Fields::from_iter([credential]).append_to(&mut request);
            let signed_in = SignedIn::of(&request, &Offer::default());
            let fields = response.iter().copied().collect();
            assert_eq!(
                signed_in.shares(&fields),
                shared,
                "{credential:?} {response:?}"
            );
        }
    }
}
