//! The variables that send a program through the proxy and make it trust pannier's CA.

use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{env, fs, io, process};

use anyhow::Context;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use xxhash_rust::xxh3::xxh3_64;

use crate::admin::reachable;
use crate::admin::wire::ProxyStatus;
use crate::cli::client::Client;
use crate::platform::create_private_dir;
use crate::tls::{self, Ca};

/// curl reads `http_proxy` only in lower case, and some programs read only capitals.
const PROXY_VARIABLES: [&str; 4] = ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"];
/// Each names a file that takes the place of the system's roots: for OpenSSL and so Python, for
/// curl, for Requests and pip, and for git.
const BUNDLE_VARIABLES: [&str; 4] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "REQUESTS_CA_BUNDLE",
    "GIT_SSL_CAINFO",
];
/// Names a file that Node adds to its own roots.
const NODE_VARIABLE: &str = "NODE_EXTRA_CA_CERTS";

pub fn proxy(client: &Client, status: &ProxyStatus) -> anyhow::Result<Vec<(&'static str, String)>> {
    let mut credentials = String::new();
    if status.needs_password {
        let password = client.proxy_password.as_deref().context(
            "the proxy has a password; give it in PANNIER_ACCESS__PASSWORD, or name its --config",
        )?;
        credentials = format!(
            "pannier:{}@",
            utf8_percent_encode(password, NON_ALPHANUMERIC)
        );
    }
    let url = format!("http://{credentials}{}", reachable(status.proxy));
    let mut variables = PROXY_VARIABLES.map(|name| (name, url.clone())).to_vec();
    // Without this, Node's own `fetch` and `http` ignore the variables.
    variables.push(("NODE_USE_ENV_PROXY", "1".to_owned()));
    Ok(variables)
}

/// Each variable gets a file with the CA and the roots that it stood for: those in the file that it
/// already names, or else the system's. Tunnelled hosts still need them.
pub fn roots(data_dir: &Path) -> anyhow::Result<Vec<(&'static str, PathBuf)>> {
    let ca = Ca::open(data_dir, SystemTime::now())?.pem();
    let system: String = tls::system_roots().iter().map(|it| tls::pem(it)).collect();
    let folder = std::path::absolute(data_dir.join("roots"))?;
    (BUNDLE_VARIABLES.into_iter().chain([NODE_VARIABLE]))
        .map(|name| {
            let named = env::var_os(name).and_then(|file| fs::read(file).ok());
            let default = if name == NODE_VARIABLE { "" } else { &system };
            let roots = named.as_deref().unwrap_or(default.as_bytes());
            let file = save(&folder, &[ca.as_bytes(), roots].concat()).with_context(|| {
                format!("cannot write a certificate file in {}", folder.display())
            })?;
            Ok((name, file))
        })
        .collect()
}

/// The file is named by its contents and left in place, since runs may overlap and a program may
/// leave a background process that still needs it.
fn save(folder: &Path, pem: &[u8]) -> io::Result<PathBuf> {
    let file = folder.join(format!("{:016x}.pem", xxh3_64(pem)));
    if fs::read(&file).ok().as_deref() != Some(pem) {
        create_private_dir(folder)?;
        let draft = file.with_extension(process::id().to_string());
        fs::write(&draft, pem)?;
        fs::rename(draft, &file)?;
    }
    Ok(file)
}
