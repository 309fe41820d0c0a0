//! [`CacheRules`]: the settings and rules, applied to a request or to a stored response.
//!
//! Every method is a function of its arguments and the current rules. There is no I/O and no lock,
//! and the time is an argument. A [`Query`] keeps the rule that matched it, so a reload does not
//! change a request halfway.

use std::borrow::Cow;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, header};
use ring::hmac;
use xxhash_rust::xxh3::xxh3_64;

use super::query::{Purpose, Query, Read, UrlOptions};
use super::stored::Stored;
use crate::access::Reach;
use crate::clock::Timestamp;
use crate::consistency::{self, Basis, Check, Lifetimes, Mode, Plan};
use crate::message::{Fields, Selector, Url};
use crate::semantics::vary::{self, Keying, Variant};
use crate::semantics::{
    Audience, Directives, Freshness, Permission, Requester, StoreOptions, Users, reads, substitute,
};
use crate::settings::{self, DEFAULT_PARTITION, Rule, Rules, Settings};
use crate::store::{self, Checked, Entry, Found, Provenance, ReadKey};

pub(super) struct CacheRules {
    options: settings::Cache,
    mode: Mode,
    lifetimes: Lifetimes,
    rules: ArcSwap<Rules>,
    keys: vary::Keys,
}

/// The number that stands for a partition's name on disk.
pub(super) fn partition_key(name: &str) -> u32 {
    if name == DEFAULT_PARTITION {
        0
    } else {
        (xxh3_64(name.as_bytes()) as u32).max(1)
    }
}

pub(super) fn post_is_read(query: &Query) -> bool {
    query.rule.as_ref().is_some_and(|rule| rule.post_is_read)
}

/// A response that was fetched for other request fields is one that the client can use. Only a whole
/// body can be decoded.
fn can_serve(query: &Query, entry: &Entry) -> bool {
    substitute::suits(&entry.fields, query.headers())
        && (entry.is_whole() || substitute::accepts_coding(query.headers(), &entry.fields))
}

impl CacheRules {
    /// `secret` is the key under which credentials are hashed.
    pub fn new(settings: &Settings, secret: &[u8]) -> Self {
        Self {
            options: settings.cache.clone(),
            mode: settings.consistency.mode,
            lifetimes: Lifetimes {
                ttl: settings.consistency.ttl,
                mmwp_ttls: settings.consistency.mmwp_ttls,
            },
            rules: ArcSwap::from_pointee(settings.rules.clone()),
            keys: vary::Keys::new(secret),
        }
    }

    pub fn reload(&self, settings: &Settings) {
        self.rules.store(Arc::new(settings.rules.clone()));
    }

    pub fn all(&self) -> Arc<Rules> {
        self.rules.load_full()
    }

    /// The first rule that matches `url`.
    pub fn rule_for(&self, url: &Url) -> Option<Arc<Rule>> {
        self.rules.load().find(url).cloned()
    }

    pub fn query(&self, url: Url, head: Parts, reach: Reach, from: Option<IpAddr>) -> Query {
        let rule = self.rule_for(&url);
        let users = self.users(rule.as_deref());
        let key = match rule.as_ref().map(|rule| rule.key(&url)) {
            Some(Cow::Owned(key)) if key != url => Some(key),
            _ => None,
        };
        Query {
            id: store::url_id(key.as_ref().unwrap_or(&url)),
            directives: Directives::of_request(&head.headers),
            requester: Requester::of(&head.headers, from, users, self.keys.secret()),
            options: self.options_under(rule.as_deref()),
            purpose: Purpose::Client,
            interim: None,
            client: 0,
            has_connection_login: false,
            records: rule.as_ref().and_then(|rule| rule.record) == Some(true),
            read: None,
            rule,
            url,
            key,
            head,
            reach,
        }
    }

    /// The same sender's request for another URL, unless a rule tells users apart differently there.
    pub fn for_url(&self, query: &Query, url: Url) -> Option<Query> {
        let other = self.query(url, query.head.clone(), query.reach, None);
        let users = |query: &Query| std::ptr::from_ref(self.users(query.rule.as_deref()));
        (users(&other) == users(query)).then_some(Query {
            requester: query.requester,
            has_connection_login: query.has_connection_login,
            ..other
        })
    }

    /// A GET that the proxy makes by itself.
    pub fn own_query(
        &self,
        url: Url,
        fields: &Fields,
        reach: Reach,
        purpose: Purpose,
    ) -> Arc<Query> {
        let (mut head, ()) = Request::new(()).into_parts();
        fields.append_to(&mut head.headers);
        Arc::new(Query {
            purpose,
            ..self.query(url, head, reach, None)
        })
    }

    /// Whether the head leaves it open that `query`, which is no GET or HEAD, is a read.
    pub fn may_be_read(&self, query: &Query) -> bool {
        query.exclusion().is_none()
            && reads::may_be_read(&query.head.method, query.headers(), post_is_read(query))
    }

    /// `query` as a read, if with this whole body it changes nothing.
    pub fn as_read(&self, query: &Query, body: &[u8]) -> Option<Arc<Query>> {
        let (method, request) = (&query.head.method, query.headers());
        let read = reads::read_key(method, &query.url, request, body, post_is_read(query))?;
        let key = |digest: reads::Digest| {
            let keyed = hmac::sign(self.keys.secret(), &digest);
            ReadKey {
                method: method.to_string(),
                digest: std::array::from_fn(|index| keyed.as_ref()[index]),
            }
        };
        let read = Read {
            key: key(read.digest),
            broader: read.broader.map(key),
            is_graphql: read.kind == reads::Kind::GraphQl,
        };
        Some(Arc::new(Query {
            read: Some(Box::new(read)),
            ..query.clone()
        }))
    }

    /// What tells users apart under `rule`.
    pub fn users<'a>(&'a self, rule: Option<&'a Rule>) -> &'a Users {
        let of_rule = rule.and_then(|rule| rule.user.as_ref());
        of_rule.unwrap_or(&self.options.user)
    }

    fn options_under(&self, rule: Option<&Rule>) -> UrlOptions {
        UrlOptions {
            bypass: rule.is_some_and(|rule| rule.bypass),
            lifetime: rule.and_then(|rule| rule.lifetime),
            mode: rule.and_then(|rule| rule.consistency).unwrap_or(self.mode),
            versions_behind: rule.map_or(0, |rule| rule.versions_behind),
            partition: (rule.and_then(|rule| rule.partition.as_deref())).map_or(0, partition_key),
        }
    }

    pub fn options_for(&self, url: &Url) -> UrlOptions {
        self.options_under(self.rule_for(url).as_deref())
    }

    pub fn store_options(&self, query: &Query) -> StoreOptions {
        StoreOptions {
            private: self.options.private,
            forced: query.options.lifetime.is_some(),
            heuristic_max: self.options.heuristic_max,
        }
    }

    pub fn keeps_set_cookie(&self) -> bool {
        self.options.keep_set_cookie
    }

    /// The URL under which `url` is stored.
    pub fn key_of(&self, url: &Url) -> Url {
        let rule = self.rule_for(url);
        rule.map_or_else(|| url.clone(), |rule| rule.key(url).into_owned())
    }

    /// `selector`, with a single URL replaced by its cache key.
    pub fn keyed(&self, selector: Selector) -> Selector {
        match selector {
            Selector::Url(url) => Selector::Url(self.key_of(&url)),
            broad => broad,
        }
    }

    /// The names in the Vary field of `response` that the rule for `query` ignores.
    pub fn ignored_vary(&self, query: &Query, response: &Fields) -> Vec<String> {
        let Some(rule) = query.rule.as_deref() else {
            return Vec::new();
        };
        let is_ignored = |name: &&HeaderName| {
            vary::names(response).any(|it| it.eq_ignore_ascii_case(name.as_ref()))
                && !self.users(Some(rule)).includes(name)
        };
        let names = rule.ignore_vary.iter().map(|ignored| &ignored.0);
        names.filter(is_ignored).map(ToString::to_string).collect()
    }

    /// The variant that `response` is, as the answer to `query`.
    pub fn variant_of(&self, query: &Query, response: &Fields, origin: &Provenance) -> Variant {
        let of = |fields| {
            Variant::of(
                fields,
                origin.audience.keying(),
                query.headers(),
                &self.keys,
            )
        };
        if origin.ignored_vary.is_empty() {
            return of(response);
        }
        let is_ignored = |name: &str| origin.ignored_vary.iter().any(|it| it == name);
        of(&substitute::vary_without(response, is_ignored))
    }

    /// The digest of the fields of `request` in which a substitute for `response` must agree.
    pub fn essential_digest(
        &self,
        request: &HeaderMap,
        response: &Fields,
        origin: &Provenance,
    ) -> u128 {
        let (ignored, keying) = (&origin.ignored_vary, origin.audience.keying());
        substitute::essential_digest(response, ignored, request, keying, &self.keys)
    }

    /// The entry differs from what `query` asks for only in harmless ways. One that was fetched
    /// with no Accept-Language, as `warm` does, is in a language that will do for anybody.
    pub fn will_do(&self, query: &Query, entry: &Entry) -> bool {
        let provenance = &entry.record.provenance;
        let agrees = |request: &HeaderMap| {
            self.essential_digest(request, &entry.fields, provenance) == provenance.essential_digest
        };
        let in_any_language = || {
            let mut request = query.headers().clone();
            request.remove(header::ACCEPT_LANGUAGE).is_some() && agrees(&request)
        };
        provenance.audience != Audience::Format1Private
            && (agrees(query.headers()) || in_any_language())
            && can_serve(query, entry)
    }

    /// The digest that a response with the Vary field of `like` would have for `query`.
    pub fn digest_for(&self, query: &Query, like: &Entry, keying: Keying) -> u128 {
        (like.record.variant).digest_for(query.headers(), keying, &self.keys)
    }

    /// The digests that responses with the Vary field of `like` have in the codings that `query` accepts.
    pub fn digests_by_coding(&self, query: &Query, like: &Entry, keying: Keying) -> Vec<u128> {
        (like.record.variant).digests_by_coding(query.headers(), keying, &self.keys)
    }

    /// `query` matches the entry's Vary field.
    pub fn selects(&self, query: &Query, entry: &Entry) -> bool {
        let provenance = &entry.record.provenance;
        let keying = provenance.audience.keying();
        (entry.record.variant).suits(&entry.fields, query.headers(), keying, &self.keys)
            && (provenance.ignored_vary.is_empty() || can_serve(query, entry))
    }

    /// What `query` may do with the entry. What a rule or a setting let in is denied once that is gone.
    pub fn permission(&self, query: &Query, entry: &Entry) -> Permission {
        let (record, provenance) = (&entry.record, &entry.record.provenance);
        let still_ignored = |it: &String| query.rule.as_ref().is_some_and(|rule| rule.ignores(it));
        let allowed = record.url == *query.key()
            && provenance.read.as_ref() == query.read_key()
            && !(record.local_only && query.reach == Reach::Remote)
            && (!record.terms.forced || query.options.lifetime.is_some())
            && (!record.terms.private || self.options.private)
            && (!record.has_cookies || self.options.keep_set_cookie)
            && provenance.ignored_query.iter().all(still_ignored)
            && (provenance.ignored_vary.is_empty()
                || provenance.ignored_vary == self.ignored_vary(query, &entry.fields));
        match provenance.audience.permits(&query.requester) {
            _ if !allowed => Permission::Denied,
            online if online.holds_online() && provenance.keeping.offline_only => {
                Permission::WithoutBackend
            }
            permission => permission,
        }
    }

    /// The entry may answer `query`, or be revalidated for it, while there is a backend.
    pub fn is_for(&self, query: &Query, entry: &Entry) -> bool {
        self.permission(query, entry).holds_online() && self.selects(query, entry)
    }

    /// How fresh a response is for the user who sent `query`.
    pub fn freshness_for(&self, query: &Query, found: Found, now: Timestamp) -> Stored {
        let mut stored = self.freshness(found, &query.options, now);
        let (record, Freshness { age, lifetime, .. }) = (&stored.entry.record, stored.freshness);
        if record.provenance.audience.permits(&query.requester) == Permission::AsDirected {
            let as_directed = Freshness::as_directed(&record.terms, age, lifetime);
            stored.freshness = match stored.freshness.is_outdated() {
                true => as_directed.outdated(),
                false => as_directed,
            };
        }
        stored.needs_decoding = !record.provenance.ignored_vary.is_empty()
            && !substitute::accepts_coding(query.headers(), &stored.entry.fields);
        stored
    }

    /// How fresh a response is for the user who fetched it.
    pub fn freshness(&self, found: Found, options: &UrlOptions, now: Timestamp) -> Stored {
        let Found { entry, checked } = found;
        let plan = self.plan(&entry, options);
        let mut age = entry.record.terms.age_zero_at.age_at(now);
        if let Some(Checked::Current { at, .. }) = checked {
            age = age.min(now.since(at));
        }
        let mut freshness = match options.lifetime {
            Some(_) => Freshness::forced(age, plan.lifetime),
            None => Freshness::new(&entry.record.terms, age, plan.lifetime),
        };
        if checked == Some(Checked::Outdated) || entry.record.provenance.keeping.offline_only {
            freshness = freshness.outdated();
        }
        Stored {
            entry,
            plan,
            freshness,
            backend_fails: checked == Some(Checked::Failing),
            needs_decoding: false,
        }
    }

    /// How long an entry is trusted, and how it is checked.
    pub fn plan(&self, entry: &Entry, options: &UrlOptions) -> Plan {
        let on_read = |lifetime| Plan {
            lifetime,
            check: Check::OnRead,
        };
        if entry.record.provenance.keeping.offline_only {
            return on_read(Duration::ZERO);
        } else if let Some(forced) = options.lifetime {
            return on_read(forced);
        }
        let record = &entry.record;
        let repeatable = record.repeat_with.is_some();
        let basis = Basis {
            explicit: record.terms.explicit,
            heuristic: record.terms.heuristic,
            writes: record.hint.map(|hint| hint.writes),
            sync: repeatable && record.hint.is_some_and(|hint| hint.sync),
        };
        let plan = consistency::plan(options.mode, &self.lifetimes, &basis);
        if repeatable {
            plan
        } else {
            on_read(plan.lifetime)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::testing::{NOW, entry, query, rules};

    const RULE: &str = r#"rules=[{path="/r*", lifetime="1h", ignore_query=["sig"]}]"#;

    #[test]
    fn a_rule_gives_its_key_and_lifetime_until_a_reload_takes_it_away() {
        let rules = rules(&[RULE]);
        let signed = query(&rules, "/r?sig=1&a=2", &[]);
        assert_eq!(signed.key().as_str(), "http://backend.test/r?a=2");
        let entry = entry(&rules, &signed, &[("Cache-Control", "max-age=1")], b"");
        let found = Found::new(entry.clone());
        let stored = rules.freshness_for(&signed, found, NOW + Duration::from_secs(3599));
        assert!(stored.freshness.is_fresh() && rules.is_for(&signed, &entry));

        rules.reload(&Settings::default());
        let unsigned = query(&rules, "/r?a=2", &[]);
        assert_eq!(rules.permission(&unsigned, &entry), Permission::Denied);
    }

    #[test]
    fn what_the_backend_has_said_since_changes_freshness() {
        let rules = rules(&[]);
        let asked = query(&rules, "/", &[]);
        let entry = entry(&rules, &asked, &[("Cache-Control", "max-age=60")], b"");
        let at = |seconds| NOW + Duration::from_secs(seconds);
        let confirmed = Checked::Current {
            at: at(50),
            expires: at(110),
        };
        for (checked, now, fresh) in [
            (None, at(59), true),
            (None, at(60), false),
            (Some(confirmed), at(109), true),
            (Some(Checked::Outdated), at(0), false),
        ] {
            let entry = Arc::new(entry.clone());
            let stored = rules.freshness_for(&asked, Found { entry, checked }, now);
            assert_eq!(stored.freshness.is_fresh(), fresh, "{checked:?}");
        }
    }
}
