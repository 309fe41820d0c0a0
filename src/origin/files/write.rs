//! PUT and DELETE. A reader sees the old file or the new one, never a part.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, io};

use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use hyper::body::Incoming;
use parking_lot::MutexGuard;
use tokio::io::AsyncWriteExt;

use super::content::Content;
use super::path::{System, Target, UPLOAD_PREFIX};
use super::root::Unresolved;
use super::select::precondition_failed;
use super::{Directory, Files, Snapshot};
use crate::hints;
use crate::message::{Body, FieldsMut};
use crate::origin::counters::State;
use crate::origin::reads::hint_for;
use crate::origin::response::{LimitedBody, Refusal, Reply, reply};
use crate::semantics::conditional;

/// No upload pauses for this long, so a temporary file that has was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

/// The pauses between attempts on a file that another program has open. A virus scanner or an
/// indexer opens each new file for a moment.
const IN_USE_PAUSES: [Duration; 4] = [
    Duration::from_millis(5),
    Duration::from_millis(25),
    Duration::from_millis(125),
    Duration::from_millis(600),
];

/// An upload in progress, which is removed unless it has been renamed.
struct TempFile(PathBuf);

impl Drop for TempFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

impl Files {
    pub(super) async fn put(
        &self,
        request: Parts,
        target: Target,
        body: Incoming,
        limit: u64,
    ) -> Result<Reply, Refusal> {
        if request.headers.contains_key(header::CONTENT_RANGE) {
            return Err(Refusal::bad_request(
                "A PUT replaces the whole file, so it takes no Content-Range.",
            ));
        }
        // The conditions are checked before the upload, to save it if they fail, and again after it.
        let (wanted, conditions) = (target.clone(), request.headers.clone());
        let begun = self.on_disk(move |directory, snapshot| {
            directory.may_write(snapshot, &wanted, &conditions, &directory.lock(&wanted))?;
            let (dir, _) = snapshot.tree.nearest(&wanted.relative)?;
            let path = dir.join(format!("{UPLOAD_PREFIX}{:016x}", fastrand::u64(..)));
            Ok((fs::File::create_new(&path)?, TempFile(path)))
        });
        let (file, temporary) = begun.await?;
        let (mut file, mut body) = (
            tokio::fs::File::from_std(file),
            LimitedBody::new(body, limit),
        );
        while let Some(chunk) = body.chunk().await? {
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        file.sync_all().await?;
        drop(file);

        let key = target.key.clone();
        let placed = self.on_disk(move |directory, snapshot| {
            directory.place(snapshot, &target, &request.headers, temporary)
        });
        let (status, state) = placed.await?;
        self.0.counters.commit().await;
        let mut fields = FieldsMut::default();
        if let Some(etag) = state.validator() {
            fields.add("ETag", etag);
        }
        fields.add(
            hints::NAME,
            hint_for(&self.0.counters, &key, Some(&state))
                .await
                .to_string(),
        );
        Ok(reply(status, &fields.freeze(), Body::empty()))
    }

    pub(super) async fn delete(&self, request: Parts, target: Target) -> Result<Reply, Refusal> {
        let removed = self.on_disk(move |directory, snapshot| {
            let guard = directory.lock(&target);
            directory
                .may_write(snapshot, &target, &request.headers, &guard)?
                .ok_or_else(Refusal::not_found)?;
            let (dir, name) = snapshot.tree.nearest(&target.relative)?;
            retry_while_in_use(System::CURRENT, || fs::remove_file(dir.join(name)))?;
            directory.counters.counts().write(&target.key, State::Gone);
            Ok(())
        });
        removed.await?;
        self.0.counters.commit().await;
        Ok(reply(
            StatusCode::NO_CONTENT,
            &Default::default(),
            Body::empty(),
        ))
    }
}

impl Directory {
    /// Checks the path and the request's conditions, and returns the current file.
    fn may_write(
        &self,
        snapshot: &Snapshot,
        target: &Target,
        request: &HeaderMap,
        guard: &MutexGuard<'_, ()>,
    ) -> Result<Option<Content>, Refusal> {
        let content = self.observe(snapshot, target, guard)?;
        let is_special = match content
            .is_none()
            .then(|| snapshot.tree.resolve(&target.relative))
        {
            Some(Err(alias @ Unresolved::Alias)) => return Err(alias.into()),
            resolved => matches!(resolved, Some(Ok(_))),
        };
        if target.path.ends_with('/') || is_special {
            return Err(Refusal::new(
                StatusCode::CONFLICT,
                "Only a plain file can be written or deleted.",
            ));
        }
        let fails = match &content {
            None => request.contains_key(header::IF_MATCH),
            Some(content) => {
                let fields = self.describe(target, content);
                conditional::precondition_fails(request, &fields)
                    || (request.contains_key(header::IF_NONE_MATCH)
                        && conditional::not_modified(request, &fields))
            }
        };
        if fails {
            Err(precondition_failed())
        } else {
            Ok(content)
        }
    }

    fn place(
        &self,
        snapshot: &Snapshot,
        target: &Target,
        request: &HeaderMap,
        temporary: TempFile,
    ) -> Result<(StatusCode, State), Refusal> {
        let guard = self.lock(target);
        let replaced = self.may_write(snapshot, target, request, &guard)?.is_some();
        let (dir, rest) = snapshot.tree.nearest(&target.relative)?;
        let path = dir.join(rest);
        let parent = path.parent().unwrap_or(&dir);
        fs::create_dir_all(parent)?;
        #[cfg(unix)]
        if let Ok(old) = fs::metadata(&path) {
            fs::set_permissions(&temporary.0, without_set_id(old.permissions()))?;
        }
        retry_while_in_use(System::CURRENT, || fs::rename(&temporary.0, &path))?;
        let content = self.open(&snapshot.tree, target).ok().flatten();
        let state = content.as_ref().map_or(State::Unknown, Content::state);
        {
            let mut counts = self.counters.counts();
            counts.write(&target.key, state.clone());
            counts.describe(&target.key, true, content.map(|content| content.size));
        }
        #[cfg(unix)]
        fs::File::open(parent)?.sync_all()?;
        Ok((
            if replaced {
                StatusCode::NO_CONTENT
            } else {
                StatusCode::CREATED
            },
            state,
        ))
    }
}

/// As when a file is written in place, new content does not inherit the right to run as its owner.
#[cfg(unix)]
fn without_set_id(permissions: fs::Permissions) -> fs::Permissions {
    use std::os::unix::fs::PermissionsExt;
    fs::Permissions::from_mode(permissions.mode() & 0o777)
}

/// Windows refuses to replace or delete a file that another program has open, unless that program
/// allowed it. This server's own readers do.
fn retry_while_in_use(
    system: System,
    mut change: impl FnMut() -> io::Result<()>,
) -> Result<(), Refusal> {
    const ACCESS_DENIED: i32 = 5;
    const SHARING_VIOLATION: i32 = 32;
    const LOCK_VIOLATION: i32 = 33;
    let in_use = |error: &io::Error| {
        system == System::Windows
            && matches!(
                error.raw_os_error(),
                Some(ACCESS_DENIED | SHARING_VIOLATION | LOCK_VIOLATION)
            )
    };
    let mut pauses = IN_USE_PAUSES.into_iter();
    loop {
        match change() {
            Err(error) if in_use(&error) => match pauses.next() {
                Some(pause) => std::thread::sleep(pause),
                None => {
                    let why = "The file is open in another program, or is read-only.";
                    return Err(Refusal::new(StatusCode::CONFLICT, why));
                }
            },
            outcome => return Ok(outcome?),
        }
    }
}

/// Removes the temporary files that a crash left. A recent one may be another replica's upload, so
/// it is removed only if it stops growing.
pub fn remove_abandoned_uploads(root: PathBuf) {
    let (mut dirs, mut uploads) = (vec![root], Vec::new());
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                dirs.push(entry.path());
            } else if entry
                .file_name()
                .to_string_lossy()
                .starts_with(UPLOAD_PREFIX)
            {
                uploads.push(entry.path());
            }
        }
    }
    for temporary in uploads {
        let silence = || {
            fs::metadata(&temporary)
                .ok()?
                .modified()
                .ok()?
                .elapsed()
                .ok()
        };
        std::thread::sleep(ABANDONED_AFTER.saturating_sub(silence().unwrap_or(ABANDONED_AFTER)));
        if silence().is_some_and(|silence| silence >= ABANDONED_AFTER) {
            drop(TempFile(temporary));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The attempts made, and the status, when the first `failures` fail with the system's `code`.
    fn outcome(system: System, code: i32, failures: usize) -> (usize, Option<u16>) {
        let mut attempts = 0;
        let result = retry_while_in_use(system, || {
            attempts += 1;
            match attempts > failures {
                true => Ok(()),
                false => Err(io::Error::from_raw_os_error(code)),
            }
        });
        (
            attempts,
            result.err().map(|refusal| refusal.status.as_u16()),
        )
    }

    #[test]
    fn only_a_file_that_is_open_on_windows_is_tried_again() {
        assert_eq!(outcome(System::Windows, 32, 2), (3, None));
        assert_eq!(outcome(System::Windows, 5, 99), (5, Some(409)));
        assert_eq!(outcome(System::Windows, 2, 99), (1, Some(404)));
        assert_eq!(outcome(System::Unix, 32, 99).0, 1);
    }
}
