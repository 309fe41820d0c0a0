//! What the daemon says at start: where it listens, and what to do next.

use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;

use qrcode::render::unicode::Dense1x2;
use qrcode::{EcLevel, QrCode};

use crate::admin::{lan_address, reachable};
use crate::settings::{LogFormat, Settings};
use crate::text;

pub fn show(settings: &Settings, proxy: SocketAddr, admin: SocketAddr) {
    if settings.log.format == LogFormat::Json {
        return tracing::info!(%proxy, %admin, "listening");
    }
    let stderr = io::stderr();
    // The old Windows console prints colour codes as text; Windows Terminal sets this variable.
    let colour = stderr.is_terminal() && (cfg!(unix) || std::env::var_os("WT_SESSION").is_some());
    let banner = compose(settings, proxy, admin, lan_address(proxy), colour);
    // A closed standard error is no reason not to serve.
    let _ = stderr.lock().write_all(banner.as_bytes());
}

fn compose(
    settings: &Settings,
    proxy: SocketAddr,
    admin: SocketAddr,
    lan: Option<SocketAddr>,
    colour: bool,
) -> String {
    let cache = &settings.cache;
    let (local, port) = (reachable(proxy), proxy.port());
    let storage = format!(
        "{} in {}, policy {}",
        text::show_size(cache.capacity),
        cache.data_dir.display(),
        cache.policy
    );
    let try_it = match &settings.proxy.backend {
        Some(backend) => format!("curl -i http://{local}/ (answers for {backend})"),
        None => format!("curl -i -x {local} http://example.com/"),
    };
    let https = match settings.tls.intercept.as_slice() {
        [] => "tunnelled; to cache a host, run `pannier intercept add HOST`".to_owned(),
        hosts => format!(
            "cached for {}; `pannier ca` prints the CA",
            hosts.join(", ")
        ),
    };
    let phone = match lan {
        Some(lan) => format!("scan the code, or open http://{lan}/"),
        None if proxy.ip().is_loopback() => {
            format!("start with --listen 0.0.0.0:{port} to get a QR code")
        }
        None => "this machine has no address on a local network".to_owned(),
    };
    let mut banner = format!(
        "pannier {} is listening on {proxy}\n\n",
        env!("CARGO_PKG_VERSION")
    );
    for (label, value) in [
        ("Cache", storage),
        ("Try it", try_it),
        ("Dashboard", "`pannier dashboard` opens it".to_owned()),
        ("Metrics", format!("http://{}/metrics", reachable(admin))),
        ("HTTPS", https),
        (
            "Emulator",
            format!("`pannier android on`, or the steps at http://{local}/"),
        ),
        ("Phone", phone),
    ] {
        banner += &format!("  {label:<11}{value}\n");
    }
    if let Some(lan) = lan {
        banner += "\n";
        banner += &qr_code(&format!("http://{lan}/"), colour);
    }
    banner + "\n"
}

/// Scanners need dark modules on a light ground. A terminal's glyphs are light on dark, so they draw
/// the light modules.
fn qr_code(url: &str, colour: bool) -> String {
    let Ok(code) = QrCode::with_error_correction_level(url, EcLevel::L) else {
        return String::new();
    };
    let (white_on_black, reset) = if colour {
        ("\x1b[97;40m", "\x1b[0m")
    } else {
        ("", "")
    };
    (code.render::<Dense1x2>())
        .dark_color(Dense1x2::Light)
        .light_color(Dense1x2::Dark)
        .build()
        .lines()
        .map(|line| format!("  {white_on_black}{line}{reset}\n"))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(address: &str) -> SocketAddr {
        address.parse().unwrap()
    }

    #[test]
    fn the_qr_code_appears_only_on_the_lan() {
        let (settings, admin) = (Settings::default(), at("127.0.0.1:2"));
        let local = at("127.0.0.1:1");
        let banner = compose(&settings, local, admin, lan_address(local), false);
        assert!(banner.contains("--listen 0.0.0.0:1") && !banner.contains('█'));

        let lan = Some(at("192.168.1.5:1"));
        let banner = compose(&settings, at("0.0.0.0:1"), admin, lan, false);
        assert!(banner.contains("http://192.168.1.5:1/") && banner.contains('█'));
        assert!(banner.contains("-x 127.0.0.1:1"));

        let banner = compose(&settings, at("0.0.0.0:1"), admin, None, false);
        assert!(banner.contains("no address") && !banner.contains("--listen"));
    }
}
