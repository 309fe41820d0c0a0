//! Finds a program and waits for it, as a shell would.

use std::ffi::OsStr;
use std::io;
use std::process::Command;

#[cfg(unix)]
pub fn command(program: &OsStr) -> Command {
    Command::new(program)
}

/// `Command` looks only for `.exe` files, while npm, gradlew and many more are scripts.
#[cfg(windows)]
pub fn command(program: &OsStr) -> Command {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path)
        .map(|folder| folder.join(program))
        .chain([std::path::Path::new(".").join(program)])
        .flat_map(|stem| ["exe", "bat", "cmd"].map(|it| stem.with_added_extension(it)))
        .find(|file| file.is_file());
    Command::new(found.as_ref().map_or(program, |file| file.as_os_str()))
}

/// The program's exit status, or 128 plus the number of the signal that ended it. SIGTERM and
/// SIGHUP are passed on to it. Ctrl-C and Ctrl-\ reach it from the terminal, and are ignored here.
#[cfg(unix)]
pub async fn run(mut command: Command) -> io::Result<i32> {
    use std::os::unix::process::ExitStatusExt;

    use rustix::process::{Pid, Signal, kill_process};
    use tokio::signal::unix::{SignalKind, signal};

    let _ignored = [
        signal(SignalKind::interrupt())?,
        signal(SignalKind::quit())?,
    ];
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut child_changed = signal(SignalKind::child())?;
    let mut child = command.spawn()?;
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok((status.code()).unwrap_or_else(|| 128 + status.signal().unwrap_or(0)));
        }
        let received = tokio::select! {
            _ = child_changed.recv() => continue,
            _ = terminate.recv() => Signal::TERM,
            _ = hangup.recv() => Signal::HUP,
        };
        // The child has not been reaped, so its id cannot be another process's yet.
        let _ = kill_process(Pid::from_child(&child), received);
    }
}

/// The program's exit status. Ctrl-C and Ctrl-Break reach it from the console, and are ignored here.
#[cfg(windows)]
pub async fn run(mut command: Command) -> io::Result<i32> {
    use tokio::signal::windows::{ctrl_break, ctrl_c};

    let _ignored = (ctrl_c()?, ctrl_break()?);
    Ok(command.status()?.code().unwrap_or(1))
}
