//! Logins that belong to a connection. NTLM and Negotiate sign in the connection, not the request
//! (RFC 4559), so a backend connection that has carried one must serve that client alone.

use std::sync::{Arc, OnceLock, Weak};

use http::request::Parts;
use http::{HeaderMap, header};
use parking_lot::Mutex;

use super::pool::Owner;
use crate::message::{Fields, list};

const SCHEMES: [&[u8]; 3] = [b"NTLM", b"Negotiate", b"Kerberos"];
/// Backends at which one client connection can be signed in.
const MAX_BACKENDS: usize = 16;

/// The logins of one client connection. Dropping it closes their backend connections.
#[derive(Default)]
pub struct Logins(OnceLock<Box<Mutex<Vec<Entry>>>>);

struct Entry {
    origin: Box<str>,
    /// Kept alive by the login's requests and connections, so the login ends with the last of them.
    owner: Weak<Owner>,
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Some(owner) = self.owner.upgrade() {
            owner.leave();
        }
    }
}

impl Logins {
    /// Whether the request offers such a login, or this client already has one at `origin`. If so,
    /// `head` is marked to go over the client's own connection, and its answer is for that client
    /// alone: it must be neither stored nor shared.
    #[inline]
    pub fn claim(&self, origin: &str, head: &mut Parts) -> bool {
        let is_offered = offers_login(&head.headers);
        (is_offered || self.0.get().is_some()) && self.mark(origin, is_offered, head)
    }

    fn mark(&self, origin: &str, is_offered: bool, head: &mut Parts) -> bool {
        let mut entries = self.0.get_or_init(Box::default).lock();
        entries.retain(|entry| entry.owner.strong_count() > 0);
        let mut known = entries.iter().filter(|entry| *entry.origin == *origin);
        let owner = match known.find_map(|entry| entry.owner.upgrade()) {
            Some(owner) => owner,
            None if is_offered => {
                if entries.len() == MAX_BACKENDS {
                    entries.remove(0);
                }
                let owner = Arc::default();
                entries.push(Entry {
                    origin: origin.into(),
                    owner: Arc::downgrade(&owner),
                });
                owner
            }
            None => return false,
        };
        head.extensions.insert::<Arc<Owner>>(owner);
        true
    }
}

/// Who owns the connection that carries a request, if it belongs to a login. A login that no
/// [`Logins`] has claimed gets a connection for that one request.
pub(super) fn owner_of(head: &Parts) -> Option<Arc<Owner>> {
    head.extensions.get().cloned().or_else(|| {
        offers_login(&head.headers).then(|| {
            let owner = Arc::<Owner>::default();
            owner.leave();
            owner
        })
    })
}

pub(super) fn offers_login(headers: &HeaderMap) -> bool {
    let mut values = headers.get_all(header::AUTHORIZATION).iter();
    values.any(|value| has_login_scheme(value.as_bytes()))
}

fn has_login_scheme(value: &[u8]) -> bool {
    let mut words = value.trim_ascii_start().split(u8::is_ascii_whitespace);
    let scheme = words.next().unwrap_or_default();
    SCHEMES.iter().any(|it| scheme.eq_ignore_ascii_case(it))
}

/// Adds to the fields of a 401 that invites such a login the one that tells a client that this
/// proxy keeps logins apart. Without it the client must not try (RFC 4559 §6).
pub(super) fn announce_support(fields: Fields) -> Fields {
    let challenges = || fields.all("www-authenticate").flat_map(list);
    if !challenges().any(has_login_scheme) {
        return fields;
    }
    let mut fields = fields.without(&["proxy-support"]);
    fields.add("Proxy-Support", "Session-Based-Authentication");
    fields.freeze()
}
