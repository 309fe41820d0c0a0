//! A server certificate for each intercepted host, made on demand and kept for a while.

use std::sync::Arc;
use std::time::Duration;

use moka::sync::Cache;
use rcgen::KeyPair;
use rustls::ServerConfig;
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::server::{ServerSessionMemoryCache, StoresServerSessions};

use super::ca::{Ca, CaError};
use super::crypto::{generate_key, provider};
use crate::clock::{Now, Timestamp};

const MAX_LEAVES: u64 = 1024;
const MAX_SESSIONS: usize = 1024;
/// Long before its 30 days are over.
const RENEW_AFTER: Duration = Duration::from_secs(7 * 86_400);

pub struct Leaves {
    ca: Ca,
    /// One key for all leaves. It never leaves memory.
    key: KeyPair,
    sessions: Arc<dyn StoresServerSessions>,
    /// With the wall time at which each was made.
    configs: Cache<String, (Arc<ServerConfig>, Timestamp)>,
}

impl Leaves {
    pub fn new(ca: Ca) -> Result<Self, CaError> {
        Ok(Self {
            ca,
            key: generate_key()?,
            sessions: ServerSessionMemoryCache::new(MAX_SESSIONS),
            configs: Cache::new(MAX_LEAVES),
        })
    }

    /// How to answer a client as `host`, in HTTP/2 or HTTP/1.
    pub fn config(&self, host: &str, now: Now) -> Result<Arc<ServerConfig>, CaError> {
        if let Some((config, made)) = self.configs.get(host)
            && (made..made + RENEW_AFTER).contains(&now.wall())
        {
            return Ok(config);
        }
        let leaf = self.ca.issue(host, &self.key, now.system_time())?;
        let key = PrivatePkcs8KeyDer::from(self.key.serialize_der());
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![leaf], key.into())?;
        config.alpn_protocols = super::hello::PROTOCOLS.map(Vec::from).to_vec();
        config.session_storage = self.sessions.clone();
        let config = Arc::new(config);
        self.configs
            .insert(host.to_owned(), (config.clone(), now.wall()));
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use rustls::RootCertStore;
    use rustls::client::WebPkiServerVerifier;
    use rustls::client::danger::ServerCertVerifier;
    use rustls::pki_types::{ServerName, UnixTime};

    use super::*;

    fn day(number: u64) -> Now {
        let wall = (20_000 + number) * 86_400_000;
        Now::from_millis(wall, wall)
    }

    fn leaves() -> Leaves {
        let directory = tempfile::tempdir().unwrap();
        Leaves::new(Ca::open(directory.path(), day(0).system_time()).unwrap()).unwrap()
    }

    #[test]
    fn a_leaf_is_good_for_one_name_and_about_30_days() {
        let Leaves { ca, key, .. } = leaves();
        let mut roots = RootCertStore::empty();
        roots.add(ca.der().into()).unwrap();
        let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider());
        let verifier = verifier.build().unwrap();
        for host in ["a.test", "192.0.2.1", "::1", &("long.".repeat(20) + "test")] {
            let leaf = ca.issue(host, &key, day(0).system_time()).unwrap();
            let accepts = |name: &str, now: Now| {
                let name = ServerName::try_from(name).unwrap();
                let now = UnixTime::since_unix_epoch(now.wall().since(Timestamp::EPOCH));
                let verdict = verifier.verify_server_cert(&leaf, &[], &name, &[], now);
                verdict.is_ok()
            };
            assert!(accepts(host, day(0)) && accepts(host, day(28)), "{host}");
            assert!(!accepts(host, day(30)) && !accepts("b.test", day(0)));
        }
    }

    #[test]
    fn a_leaf_is_reused_until_it_is_old_or_the_clock_goes_back() {
        let leaves = leaves();
        let on = |number| leaves.config("a.test", day(number)).unwrap();
        let first = on(10);
        assert!(Arc::ptr_eq(&first, &on(16)));
        let renewed = on(17);
        assert!(!Arc::ptr_eq(&first, &renewed));
        assert!(!Arc::ptr_eq(&renewed, &on(1)));
    }
}
