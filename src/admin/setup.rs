//! What a device gets when it opens the proxy's own address: the set-up page, the CA and a PAC file.

use std::path::PathBuf;
use std::time::SystemTime;

use base64::Engine;
use http::{HeaderValue, StatusCode, header};

use super::reply::{CONTENT_POLICY, HTML, Reply, TEXT, asset, reply, with};
use crate::proxy::{OWN_HOST, Visit};
use crate::settings::Settings;
use crate::text::escape_html;
use crate::tls::Ca;

pub struct SetupPage {
    data_dir: PathBuf,
    has_password: bool,
}

impl SetupPage {
    pub fn new(settings: &Settings) -> Self {
        Self {
            data_dir: settings.cache.data_dir.clone(),
            has_password: settings.access.password.is_some(),
        }
    }

    pub fn answer(&self, visit: &Visit<'_>) -> Reply {
        let ok = |content_type, body: String| reply(StatusCode::OK, content_type, body);
        let (host, port) = address_for(visit);
        match visit.url.path() {
            "/" => self.page(&host, port),
            // The set-up page's live check fetches this from another origin. It reveals nothing.
            "/check" => with(
                ok(TEXT, "pannier".into()),
                header::ACCESS_CONTROL_ALLOW_ORIGIN,
                "*",
            ),
            "/proxy.pac" => ok("application/x-ns-proxy-autoconfig", pac(&host, port)),
            "/ca.pem" => self.with_ca(|ca| ok("application/x-pem-file", ca.pem())),
            "/ca.crt" => self.with_ca(|ca| {
                let file = reply(
                    StatusCode::OK,
                    "application/x-x509-ca-cert",
                    ca.der().to_vec(),
                );
                // Android 11 and later install a CA only from a saved file.
                with(
                    file,
                    header::CONTENT_DISPOSITION,
                    "attachment; filename=pannier-ca.crt",
                )
            }),
            "/pannier.mobileconfig" => {
                self.with_ca(|ca| ok("application/x-apple-aspen-config", profile(ca)))
            }
            path => asset(path).unwrap_or_else(|| {
                let text = "This is pannier's own address; its set-up page is at /.\n";
                reply(StatusCode::NOT_FOUND, TEXT, text)
            }),
        }
    }

    fn page(&self, host: &str, port: u16) -> Reply {
        let password_note = match self.has_password {
            true => "This proxy asks for a password, with any user name. ",
            false => "",
        };
        let page = include_str!("assets/setup.html")
            .replace("{check_host}", OWN_HOST)
            .replace("{password_note}", password_note)
            .replace("{port}", &port.to_string())
            .replace("{host}", &escape_html(host));
        let mut page = reply(StatusCode::OK, HTML, page);
        // CONTENT_POLICY ends in connect-src, so this lets the live check reach OWN_HOST.
        let policy = format!("{CONTENT_POLICY} http://{OWN_HOST} https://{OWN_HOST}");
        if let Ok(policy) = HeaderValue::try_from(policy) {
            (page.headers_mut()).insert(header::CONTENT_SECURITY_POLICY, policy);
        }
        page
    }

    fn with_ca(&self, answer: impl FnOnce(&Ca) -> Reply) -> Reply {
        match Ca::open(&self.data_dir, SystemTime::now()) {
            Ok(ca) => answer(&ca),
            Err(error) => {
                tracing::error!("{error}");
                let text = "pannier cannot read or make its CA. Its log says why.\n";
                reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, text)
            }
        }
    }
}

/// The proxy's address as the device wrote it, which is one that works from there.
fn address_for(Visit { url, local, .. }: &Visit<'_>) -> (String, u16) {
    let (host, port) = match url.host() {
        OWN_HOST => (local.ip().to_canonical().to_string(), local.port()),
        host => (host.to_owned(), url.port()),
    };
    match host.contains(':') {
        true => (format!("[{host}]"), port),
        false => (host, port),
    }
}

/// `host` came through the URL parser, so it holds no quote or backslash.
fn pac(host: &str, port: u16) -> String {
    format!(
        "function FindProxyForURL(url, host) {{\n  return \"PROXY {host}:{port}; DIRECT\";\n}}\n"
    )
}

/// An iOS configuration profile. Its identifiers follow from the certificate, so that installing it
/// again replaces it, while another pannier's stands beside it.
fn profile(ca: &Ca) -> String {
    let uuid = |seed| {
        let hex = format!(
            "{:032X}",
            xxhash_rust::xxh3::xxh3_128_with_seed(ca.der(), seed)
        );
        [
            &hex[..8],
            &hex[8..12],
            &hex[12..16],
            &hex[16..20],
            &hex[20..],
        ]
        .join("-")
    };
    let certificate = base64::engine::general_purpose::STANDARD.encode(ca.der());
    include_str!("assets/profile.plist")
        .replace("{profile_uuid}", &uuid(0))
        .replace("{payload_uuid}", &uuid(1))
        .replace("{certificate}", &certificate)
        .replace("{name}", &escape_html(ca.name()))
}
