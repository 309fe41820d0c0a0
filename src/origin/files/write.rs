//! PUT and DELETE. A reader sees the old file or the new one, never a part.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use http::request::Parts;
use http::{HeaderMap, StatusCode, header};
use hyper::body::Incoming;
use parking_lot::MutexGuard;
use tokio::io::AsyncWriteExt;

use super::content::Content;
use super::path::{Target, UPLOAD_PREFIX};
use super::{Directory, Files, precondition_failed};
use crate::hints;
use crate::message::{Body, FieldsMut};
use crate::origin::counters::State;
use crate::origin::reads::hint_for;
use crate::origin::response::{LimitedBody, Refusal, Reply, reply};
use crate::semantics::conditional;

/// No upload pauses for this long, so a temporary file that has was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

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
        let begun = self.on_disk(move |directory| {
            directory.may_write(&wanted, &conditions, &directory.lock(&wanted.key))?;
            let (dir, _) = directory.root.nearest(&wanted.relative)?;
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
        let placed =
            self.on_disk(move |directory| directory.place(&target, &request.headers, temporary));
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
        let removed = self.on_disk(move |directory| {
            let guard = directory.lock(&target.key);
            directory
                .may_write(&target, &request.headers, &guard)?
                .ok_or_else(Refusal::not_found)?;
            let (dir, name) = directory.root.nearest(&target.relative)?;
            fs::remove_file(dir.join(name))?;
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
        target: &Target,
        request: &HeaderMap,
        guard: &MutexGuard<'_, ()>,
    ) -> Result<Option<Content>, Refusal> {
        let content = self.observe(target, guard)?;
        if target.path.ends_with('/')
            || (content.is_none() && self.root.resolve(&target.relative).is_ok())
        {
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
        target: &Target,
        request: &HeaderMap,
        temporary: TempFile,
    ) -> Result<(StatusCode, State), Refusal> {
        let guard = self.lock(&target.key);
        let replaced = self.may_write(target, request, &guard)?.is_some();
        let (dir, rest) = self.root.nearest(&target.relative)?;
        let path = dir.join(rest);
        let parent = path.parent().unwrap_or(&dir);
        fs::create_dir_all(parent)?;
        if let Ok(old) = fs::metadata(&path) {
            fs::set_permissions(&temporary.0, without_set_id(old.permissions()))?;
        }
        fs::rename(&temporary.0, &path)?;
        let content = self.open(target).ok().flatten();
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
fn without_set_id(permissions: fs::Permissions) -> fs::Permissions {
    #[cfg(unix)]
    let permissions = {
        use std::os::unix::fs::PermissionsExt;
        fs::Permissions::from_mode(permissions.mode() & 0o777)
    };
    permissions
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
