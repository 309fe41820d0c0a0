//! What a client's first bytes say about a TLS connection. The caller keeps the bytes, so that the
//! handshake can go on with the proxy or with the backend.

use rustls::server::{Acceptor, ClientHello};

/// Several times a hello with post-quantum key shares.
const MAX_HELLO_BYTES: usize = 32 * 1024;
const HANDSHAKE_RECORD: u8 = 22;
/// The ALPN names that the proxy speaks, best first.
pub(super) const PROTOCOLS: [&[u8]; 3] = [b"h2", b"http/1.1", b"http/1.0"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The server name, in lower case and without a final dot.
    pub name: Option<String>,
    /// It offers a version of HTTP, or names no protocol.
    pub speaks_http: bool,
    /// A hash of the cipher suites, which tells apart the TLS libraries behind one address.
    pub stack: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Sniffed {
    NeedMore,
    /// Not a hello that the proxy could answer.
    Other,
    Hello(Hello),
}

#[derive(Default)]
pub struct HelloReader {
    acceptor: Acceptor,
    fed: usize,
}

impl HelloReader {
    /// Looks at `received`, which is everything that the client has sent so far.
    pub fn read(&mut self, received: &[u8]) -> Sniffed {
        if received.first().is_some_and(|&b| b != HANDSHAKE_RECORD) {
            return Sniffed::Other;
        }
        while let Some(mut rest @ [_, ..]) = received.get(self.fed..) {
            match self.acceptor.read_tls(&mut rest) {
                Ok(read @ 1..) if self.fed < MAX_HELLO_BYTES => self.fed += read,
                _ => return Sniffed::Other,
            }
            match self.acceptor.accept() {
                Ok(Some(accepted)) => return Sniffed::Hello(describe(&accepted.client_hello())),
                Ok(None) => {}
                Err(_) => return Sniffed::Other,
            }
        }
        Sniffed::NeedMore
    }
}

fn describe(hello: &ClientHello<'_>) -> Hello {
    let suites = hello.cipher_suites().iter().map(|&suite| u16::from(suite));
    // GREASE values (RFC 8701) change with each connection.
    let suites = suites.filter(|suite| suite & 0x0f0f != 0x0a0a);
    let suites: Vec<u8> = suites.flat_map(u16::to_be_bytes).collect();
    Hello {
        name: hello
            .server_name()
            .map(|name| name.trim_end_matches('.').to_ascii_lowercase()),
        speaks_http: hello
            .alpn()
            .is_none_or(|mut offered| offered.any(|name| PROTOCOLS.contains(&name))),
        stack: xxhash_rust::xxh3::xxh3_64(&suites),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::Index;
    use proptest::test_runner::RngSeed;
    use rustls::{ClientConfig, ClientConnection, RootCertStore};

    use super::*;

    fn hello_for(name: &str, protocols: &[&str]) -> Vec<u8> {
        let mut config = ClientConfig::builder_with_provider(crate::tls::provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(RootCertStore::empty())
            .with_no_client_auth();
        config.alpn_protocols = protocols.iter().map(|&name| name.into()).collect();
        let name = name.to_owned().try_into().unwrap();
        let mut client = ClientConnection::new(config.into(), name).unwrap();
        let mut bytes = Vec::new();
        client.write_tls(&mut bytes).unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Hello {
        match HelloReader::default().read(bytes) {
            Sniffed::Hello(hello) => hello,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn only_an_unknown_protocol_is_not_http() {
        assert!(read(&hello_for("a.test", &[])).speaks_http);
        assert!(read(&hello_for("a.test", &["grpc-exp", "h2"])).speaks_http);
        assert!(!read(&hello_for("a.test", &["mqtt"])).speaks_http);
    }

    #[test]
    fn a_client_that_dials_an_address_sends_no_name() {
        assert_eq!(read(&hello_for("192.0.2.1", &[])).name, None);
    }

    #[test]
    fn a_hello_without_end_is_given_up() {
        let start = [&[22, 3, 1, 0, 4][..], &[1, 0, 0xff, 0]].concat();
        let endless = [start, [22, 3, 1, 0, 1, 0].repeat(8000)].concat();
        assert_eq!(HelloReader::default().read(&endless), Sniffed::Other);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 64,
            rng_seed: RngSeed::Fixed(6),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_name_is_found_however_the_hello_is_cut(
            name in "[a-zA-Z]{1,20}(\\.[a-z]{1,20}){0,4}",
            record in 4..300usize,
            step in 1..200usize,
        ) {
            let mut bytes = Vec::new();
            for part in hello_for(&name, &["h2"])[5..].chunks(record) {
                bytes.extend([&[22, 3, 1], &(part.len() as u16).to_be_bytes()[..], part].concat());
            }
            let mut reader = HelloReader::default();
            for end in (0..bytes.len()).step_by(step) {
                prop_assert_eq!(reader.read(&bytes[..end]), Sniffed::NeedMore);
            }
            let expected = Hello { name: Some(name.to_lowercase()), ..read(&bytes) };
            prop_assert_eq!(reader.read(&bytes), Sniffed::Hello(expected));
        }

        #[test]
        fn a_damaged_hello_never_gives_a_name_that_is_not_a_host(
            damage in prop::collection::vec(any::<(Index, u8)>(), 1..6),
        ) {
            let mut bytes = hello_for("some.long.name.test", &["h2"]);
            for (at, byte) in damage {
                *at.get_mut(&mut bytes) = byte;
            }
            if let Sniffed::Hello(Hello { name: Some(name), .. }) = HelloReader::default().read(&bytes) {
                prop_assert!(crate::message::Url::new(true, &name, "/").is_ok());
            }
        }
    }
}
