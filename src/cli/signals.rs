//! The signals that stop the daemon or reload its rules, on each platform.

#[derive(PartialEq)]
pub enum Signal {
    Stop,
    #[cfg_attr(windows, expect(dead_code, reason = "Windows has no such signal"))]
    Reload,
}

#[cfg(unix)]
pub struct Signals([tokio::signal::unix::Signal; 4]);

#[cfg(unix)]
impl Signals {
    pub fn new() -> std::io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        // SIGXFSZ kills by default. With a handler, a write past the limit on file size just fails.
        let too_large = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
        let kinds = [
            SignalKind::terminate(),
            SignalKind::interrupt(),
            SignalKind::hangup(),
            too_large,
        ];
        let [terminate, interrupt, hangup, too_large] = kinds.map(signal);
        Ok(Self([terminate?, interrupt?, hangup?, too_large?]))
    }

    pub async fn next(&mut self) -> Signal {
        let [terminate, interrupt, hangup, _] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => Signal::Stop,
            _ = interrupt.recv() => Signal::Stop,
            _ = hangup.recv() => Signal::Reload,
        }
    }
}

#[cfg(windows)]
use tokio::signal::windows;

#[cfg(windows)]
pub struct Signals(
    windows::CtrlC,
    windows::CtrlBreak,
    windows::CtrlClose,
    windows::CtrlShutdown,
);

#[cfg(windows)]
impl Signals {
    pub fn new() -> std::io::Result<Self> {
        Ok(Self(
            windows::ctrl_c()?,
            windows::ctrl_break()?,
            windows::ctrl_close()?,
            windows::ctrl_shutdown()?,
        ))
    }

    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.0.recv() => {}
            _ = self.1.recv() => {}
            _ = self.2.recv() => {}
            _ = self.3.recv() => {}
        }
        Signal::Stop
    }
}
