//! The access log: one line for each request. A thread of its own writes it, so no request waits.

use std::io::{self, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Context;
use http::{Method, StatusCode};
use parking_lot::Mutex;

use crate::cache::Outcome;
use crate::settings::{self, LogFormat};
use crate::{platform, text};

const FLUSH_EVERY: Duration = Duration::from_millis(50);
/// Lines are dropped while this much waits for a reader that has stalled.
const MAX_WAITING: usize = 8 << 20;

/// One finished request.
pub(super) struct Record<'a> {
    pub client: IpAddr,
    pub method: &'a Method,
    /// The URL, or a tunnel's host and port.
    pub target: &'a str,
    pub status: StatusCode,
    pub outcome: Outcome,
    pub reason: Option<&'static str>,
    /// Of the body, to the client.
    pub bytes: u64,
    pub elapsed: Duration,
}

pub(super) struct AccessLog {
    shared: Arc<Shared>,
    path: Option<PathBuf>,
    format: LogFormat,
}

struct Shared {
    waiting: Mutex<Vec<u8>>,
    out: Mutex<Box<dyn Write + Send>>,
}

impl Shared {
    fn flush(&self) {
        let Some(mut out) = self.out.try_lock_for(Duration::from_secs(1)) else {
            return;
        };
        let lines = std::mem::take(&mut *self.waiting.lock());
        if !lines.is_empty() {
            let _ = out.write_all(&lines).and_then(|()| out.flush());
        }
    }
}

fn append_to(path: &Path) -> anyhow::Result<Box<dyn Write + Send>> {
    let file = platform::private_file().read(false).append(true).open(path);
    Ok(Box::new(file.with_context(|| {
        format!("cannot open the access log {}", path.display())
    })?))
}

impl AccessLog {
    pub fn open(settings: &settings::Log) -> anyhow::Result<Option<Self>> {
        let (out, path): (Box<dyn Write + Send>, _) = match &settings.access {
            settings::AccessLog::Off => return Ok(None),
            settings::AccessLog::Stdout => (Box::new(io::stdout()), None),
            settings::AccessLog::File(path) => (append_to(path)?, Some(path.clone())),
        };
        let shared = Arc::new(Shared {
            waiting: Mutex::default(),
            out: Mutex::new(out),
        });
        let weak = Arc::downgrade(&shared);
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || {
                while weak.upgrade().inspect(|shared| shared.flush()).is_some() {
                    std::thread::sleep(FLUSH_EVERY);
                }
            })?;
        Ok(Some(Self {
            shared,
            path,
            format: settings.format,
        }))
    }

    pub fn write(&self, time: SystemTime, record: &Record<'_>) {
        let Record {
            client,
            method,
            bytes,
            reason,
            ..
        } = record;
        let time = humantime::format_rfc3339_millis(time);
        let (status, result) = (record.status.as_u16(), record.outcome.name());
        let ms = (record.elapsed.as_secs_f64() * 10_000.0).round() / 10.0;
        let line = match self.format {
            LogFormat::Text => {
                let (url, gap) = (text::printable(record.target), if reason.is_some() { " " } else { "" });
                let reason = reason.unwrap_or_default();
                format!("{time} {client} {method} {url} {status} {bytes} {result} {ms:.1}ms{gap}{reason}")
            }
            LogFormat::Json => serde_json::json!({
                "time": time.to_string(), "client": client, "method": method.as_str(), "url": record.target,
                "status": status, "bytes": bytes, "result": result, "ms": ms, "reason": reason,
            })
            .to_string(),
        };
        let mut waiting = self.shared.waiting.lock();
        if waiting.len() < MAX_WAITING {
            waiting.extend_from_slice(line.as_bytes());
            waiting.push(b'\n');
        }
    }

    pub fn flush(&self) {
        self.shared.flush();
    }

    pub fn reopen(&self) {
        match self.path.as_deref().map(append_to) {
            Some(Ok(file)) => *self.shared.out.lock() = file,
            Some(Err(error)) => tracing::warn!("{error:#}"),
            None => {}
        }
    }
}
