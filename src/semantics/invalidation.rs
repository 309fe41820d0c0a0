//! What a write makes out of date (RFC 9111 §4.4) and cache groups (RFC 9875).

use http::{HeaderMap, Method, StatusCode};

use crate::message::{Fields, Selector, Url};

/// The most groups that one response can join or invalidate.
pub const MAX_GROUPS: usize = 128;

/// The methods that IANA's registry lists as safe. The `http` crate knows only RFC 9110's.
pub fn is_safe(method: &Method) -> bool {
    method.is_safe() || matches!(method.as_str(), "PROPFIND" | "REPORT" | "SEARCH" | "QUERY")
}

/// What a request may change, judged from the request alone. A URL does not show whether it is a
/// folder, so whatever is deleted, moved or overwritten is taken to be one (RFC 4918 §9).
pub fn written(method: &Method, url: &Url, request: &HeaderMap) -> Vec<Selector> {
    let destination = || {
        let named = String::from_utf8_lossy(request.get("destination")?.as_bytes());
        let destination = url.join(named.trim())?;
        (destination.origin() == url.origin()).then_some(Selector::Folder(destination))
    };
    let (target, destination) = match method.as_str() {
        _ if is_safe(method) => return Vec::new(),
        "DELETE" => (Selector::Folder(url.clone()), None),
        "MOVE" => (Selector::Folder(url.clone()), destination()),
        "COPY" => (Selector::Path(url.clone()), destination()),
        _ => (Selector::Path(url.clone()), None),
    };
    [target].into_iter().chain(destination).collect()
}

/// Whether a write that was answered with `status` may have changed something. A gateway's 502 or
/// 504 says only that the backend's own answer was lost.
pub fn may_have_changed(status: StatusCode) -> bool {
    matches!(status.as_u16(), ..400 | 502 | 504)
}

/// What the answer to a write on `url` names as changed. A backend can name only its own.
pub fn named_by_answer(url: &Url, fields: &Fields) -> impl Iterator<Item = Selector> {
    let paths = ["location", "content-location"]
        .into_iter()
        .filter_map(|name| url.join(fields.text(name)?))
        .filter(move |other| other.origin() == url.origin() && other.path() != url.path());
    let groups = strings(fields, "cache-group-invalidation")
        .into_iter()
        .map(|name| Selector::Group {
            origin: Some(url.origin().to_owned()),
            name,
        });
    paths.map(Selector::Path).chain(groups)
}

/// An answer to POST that says it is the resource's new state may answer later GETs, given an
/// explicit lifetime (RFC 9110 §9.3.3).
pub fn represents_target(method: &Method, url: &Url, status: StatusCode, fields: &Fields) -> bool {
    method == Method::POST
        && status == StatusCode::OK
        && fields
            .text("content-location")
            .and_then(|to| url.join(to))
            .as_ref()
            == Some(url)
}

/// The groups that a response belongs to.
pub fn groups(fields: &Fields) -> Vec<String> {
    strings(fields, "cache-groups")
}

fn strings(fields: &Fields, name: &str) -> Vec<String> {
    if !fields.has(name) {
        return Vec::new();
    }
    let joined = fields.all(name).collect::<Vec<_>>().join(&b',');
    let members: sfv::List = sfv::Parser::new(&joined).parse().unwrap_or_default();
    let string = |member: &sfv::ListEntry| match member {
        sfv::ListEntry::Item(item) => item.bare_item.as_string().map(|s| s.as_str().to_owned()),
        sfv::ListEntry::InnerList(_) => None,
    };
    members.iter().filter_map(string).take(MAX_GROUPS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_names_only_what_is_on_its_own_origin() {
        let url: Url = "http://a/x".parse().unwrap();
        let fields = Fields::from_iter([
            ("Location", "/y"),
            ("Content-Location", "http://b/z"),
            ("Cache-Group-Invalidation", r#""g", token"#),
        ]);
        assert_eq!(
            Vec::from_iter(named_by_answer(&url, &fields)),
            [
                Selector::Path(url.with_path("/y")),
                Selector::Group {
                    origin: Some("http://a".into()),
                    name: "g".into()
                },
            ]
        );
    }

    #[test]
    fn each_method_writes_its_own_set() {
        let url: Url = "http://a/d/x".parse().unwrap();
        let (path, folder) = (Selector::Path(url.clone()), Selector::Folder(url.clone()));
        let target = Selector::Folder(url.with_path("/e"));
        for (method, destination, expected) in [
            ("PROPFIND", "", vec![]),
            ("QUERY", "", vec![]),
            ("PUT", "/e", vec![path.clone()]),
            ("DELETE", "", vec![folder.clone()]),
            ("MOVE", "../e", vec![folder.clone(), target.clone()]),
            ("COPY", "http://a/e", vec![path.clone(), target]),
            ("COPY", "http://b/e", vec![path]),
        ] {
            let mut request = HeaderMap::new();
            request.insert("destination", destination.parse().unwrap());
            let selected = written(&method.parse().unwrap(), &url, &request);
            assert_eq!(selected, expected, "{method} to {destination}");
        }
    }
}
