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
use super::path::{DRAFT_PREFIX, Target};
use super::{Directory, Files, precondition_failed};
use crate::hints;
use crate::message::{Body, FieldsMut};
use crate::origin::counters::State;
use crate::origin::hint_for;
use crate::origin::reply::{Limited, Refusal, Reply, reply};
use crate::semantics::conditional;

/// No upload is silent for this long, so a draft that is was left by a crash.
const ABANDONED_AFTER: Duration = Duration::from_secs(120);

/// An upload in progress, which is removed unless it has been renamed.
struct Draft(PathBuf);

impl Drop for Draft {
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
        // Checked before the upload to spare it, and after it because things may have changed.
        let (wanted, conditions) = (target.clone(), request.headers.clone());
        let begun = self.on_disk(move |directory| {
            directory.may_write(&wanted, &conditions, &directory.turn(&wanted.key))?;
            let (dir, _) = directory.root.nearest(&wanted.relative)?;
            let path = dir.join(format!("{DRAFT_PREFIX}{:016x}", fastrand::u64(..)));
            Ok((fs::File::create_new(&path)?, Draft(path)))
        });
        let (file, draft) = begun.await?;
        let (mut file, mut body) = (tokio::fs::File::from_std(file), Limited::new(body, limit));
        while let Some(chunk) = body.chunk().await? {
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        file.sync_all().await?;
        drop(file);

        let key = target.key.clone();
        let placed =
            self.on_disk(move |directory| directory.place(&target, &request.headers, draft));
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
            let turn = directory.turn(&target.key);
            directory
                .may_write(&target, &request.headers, &turn)?
                .ok_or_else(Refusal::not_found)?;
            let (dir, name) = directory.root.nearest(&target.relative)?;
            fs::remove_file(dir.join(name))?;
            directory.counters.ledger().write(&target.key, State::Gone);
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
    /// Checks the path and the request's conditions, and gives the file as it is.
    fn may_write(
        &self,
        target: &Target,
        request: &HeaderMap,
        turn: &MutexGuard<'_, ()>,
    ) -> Result<Option<Content>, Refusal> {
        let content = self.look(target, turn)?;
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
        draft: Draft,
    ) -> Result<(StatusCode, State), Refusal> {
        let turn = self.turn(&target.key);
        let replaced = self.may_write(target, request, &turn)?.is_some();
        let (dir, rest) = self.root.nearest(&target.relative)?;
        let path = dir.join(rest);
        let parent = path.parent().unwrap_or(&dir);
        fs::create_dir_all(parent)?;
        if let Ok(old) = fs::metadata(&path) {
            fs::set_permissions(&draft.0, without_set_id(old.permissions()))?;
        }
        fs::rename(&draft.0, &path)?;
        let content = self.open(target).ok().flatten();
        let state = content.as_ref().map_or(State::Unknown, Content::state);
        {
            let mut ledger = self.counters.ledger();
            ledger.write(&target.key, state.clone());
            ledger.describe(&target.key, true, content.map(|content| content.size));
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

/// Walks the tree once. A recent draft may be another replica's, so it is given time to go on.
pub fn remove_abandoned_drafts(root: PathBuf) {
    let (mut dirs, mut drafts) = (vec![root], Vec::new());
    while let Some(dir) = dirs.pop() {
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                dirs.push(entry.path());
            } else if entry
                .file_name()
                .to_string_lossy()
                .starts_with(DRAFT_PREFIX)
            {
                drafts.push(entry.path());
            }
        }
    }
    for draft in drafts {
        let silence = || fs::metadata(&draft).ok()?.modified().ok()?.elapsed().ok();
        std::thread::sleep(ABANDONED_AFTER.saturating_sub(silence().unwrap_or(ABANDONED_AFTER)));
        if silence().is_some_and(|silence| silence >= ABANDONED_AFTER) {
            drop(Draft(draft));
        }
    }
}
