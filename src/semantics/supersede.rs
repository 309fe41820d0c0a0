//! What a backend's answer means for the copy that is stored, whether or not the answer itself is.

use http::StatusCode;

use super::NotStored;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// The answer is about the request's own conditions.
    None,
    /// The backend is in trouble. That says nothing against the copy.
    Failing,
    /// The copy stays until another is whole, but answers only when there is no backend.
    Outdated,
    Removed,
}

/// `refusal` is why the answer cannot be stored, if it cannot. `is_kept` is true of a copy that the
/// user has pinned, warmed or recorded.
pub fn effect(status: StatusCode, refusal: Option<NotStored>, is_kept: bool) -> Effect {
    use NotStored::{CaptivePortal, KeptCopy, Method, Partial};
    let speaks_of_resource = refusal.is_some_and(|reason| {
        !reason.is_about_request() && !matches!(reason, Method | Partial | KeptCopy | CaptivePortal)
    });
    match status.as_u16() {
        ..200 | 304 | 412 | 416 => Effect::None,
        408 | 429 | 500.. => Effect::Failing,
        404 | 410 if speaks_of_resource => Effect::Removed,
        200 | 206 | 300..=303 | 307 | 308 if speaks_of_resource && !is_kept => Effect::Removed,
        _ => Effect::Outdated,
    }
}

/// A refusal or a redirect that says nothing of the file, as a session that has expired gives.
pub fn is_in_place_of_file(status: StatusCode) -> bool {
    matches!(status.as_u16(), 302 | 303 | 307 | 400..=403 | 405..=409 | 411..)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_answer_about_the_resource_takes_effect() {
        use NotStored::*;
        for (status, refusal, for_plain, for_kept) in [
            (200, None, Effect::Outdated, Effect::Outdated),
            (200, Some(NoStore), Effect::Removed, Effect::Outdated),
            (200, Some(Authorization), Effect::Outdated, Effect::Outdated),
            (206, Some(Partial), Effect::Outdated, Effect::Outdated),
            (302, Some(Status), Effect::Removed, Effect::Outdated),
            (302, Some(CaptivePortal), Effect::Outdated, Effect::Outdated),
            (403, Some(Status), Effect::Outdated, Effect::Outdated),
            (404, Some(NoFreshness), Effect::Removed, Effect::Removed),
            (404, Some(CaptivePortal), Effect::Outdated, Effect::Outdated),
            (412, Some(Status), Effect::None, Effect::None),
            (429, Some(Status), Effect::Failing, Effect::Failing),
            (503, Some(Status), Effect::Failing, Effect::Failing),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            let effects = [false, true].map(|is_kept| effect(status, refusal, is_kept));
            assert_eq!(effects, [for_plain, for_kept], "{status} {refusal:?}");
        }
    }
}
