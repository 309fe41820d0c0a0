//! Which stored URL is most like one that missed, and how the two differ.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::message::Url;

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Nearest {
    pub url: Url,
    pub differences: Vec<Difference>,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct Difference {
    pub part: UrlPart,
    /// That part of each URL as it is written there, such as `_=1699999`. `None` if one lacks it.
    pub asked: Option<String>,
    pub stored: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum UrlPart {
    /// The scheme or the port.
    Origin,
    Path,
    Parameter,
    /// The same parameters in another order.
    Order,
}

/// The best of `stored` that is like `asked` at all; of equals, the first.
pub(super) fn nearest(asked: &Url, stored: Vec<Url>) -> Option<Nearest> {
    let alike = (stored.into_iter())
        .filter(|url| url != asked && url.host() == asked.host() && paths_are_alike(asked, url));
    let compared = alike.map(|url| Nearest {
        differences: differences(asked, &url),
        url,
    });
    compared.min_by_key(|Nearest { url, differences }| {
        let unlike = |it: &Difference| {
            let [asked, stored] = [&it.asked, &it.stored].map(|it| it.as_deref().unwrap_or(""));
            unlike_bytes(asked, stored)
        };
        let path = unlike_bytes(asked.path(), url.path());
        let bytes: usize = differences.iter().map(unlike).sum();
        (path, differences.len(), bytes)
    })
}

/// How much of the longer text lies between the start and the end that both share.
fn unlike_bytes(a: &str, b: &str) -> usize {
    let same = |(a, b): &(u8, u8)| a.eq_ignore_ascii_case(b);
    let start = a.bytes().zip(b.bytes()).take_while(same).count();
    let end = (a.bytes().rev().zip(b.bytes().rev()))
        .take_while(same)
        .count();
    let shared = (start + end).min(a.len()).min(b.len());
    (a.len().max(b.len()) - shared).max((a != b).into())
}

/// They share at least a third, and more than the first slash.
fn paths_are_alike(a: &Url, b: &Url) -> bool {
    let (a, b) = (&a.path()[1..], &b.path()[1..]);
    3 * unlike_bytes(a, b) <= 2 * a.len().max(b.len())
}

fn differences(asked: &Url, stored: &Url) -> Vec<Difference> {
    let mut all = Vec::new();
    let mut compare = |part, asked: Option<&str>, stored: Option<&str>| {
        all.extend((asked != stored).then(|| Difference {
            part,
            asked: asked.map(str::to_owned),
            stored: stored.map(str::to_owned),
        }));
    };
    compare(UrlPart::Origin, Some(asked.origin()), Some(stored.origin()));
    compare(UrlPart::Path, Some(asked.path()), Some(stored.path()));

    let mut by_name = BTreeMap::<&str, [Vec<&str>; 2]>::new();
    for (side, url) in [asked, stored].into_iter().enumerate() {
        for parameter in url.query().into_iter().flat_map(|query| query.split('&')) {
            let name = parameter.split('=').next().unwrap_or_default();
            by_name.entry(name).or_default()[side].push(parameter);
        }
    }
    if by_name.values().all(|[asked, stored]| asked == stored) {
        compare(UrlPart::Order, asked.query(), stored.query());
    }
    for sides in by_name.into_values() {
        let [asked, stored] = sides.map(|it| (!it.is_empty()).then(|| it.join("&")));
        compare(UrlPart::Parameter, asked.as_deref(), stored.as_deref());
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_nearest_has_the_same_path_and_the_fewest_other_differences() {
        let stored = [
            "http://a/feed?page=2&_=1699000",
            "http://a/feed?page=1&_=1690000",
            "http://a/feeds?page=1&_=1699999",
            "http://a/js/app.3f2a91.js",
            "http://a/js/vendor.77aa01.js",
            "http://a/map?x=1&y=2",
            "http://a/",
            "http://b/other",
        ];
        for (asked, expected) in [
            (
                "http://a/feed?page=1&_=1699999",
                "Parameter _=1699999 _=1690000",
            ),
            ("http://a/map?y=2&x=1", "Order y=2&x=1 x=1&y=2"),
            ("http://a/map?x=1", "Parameter - y=2"),
            ("http://a/?v", "Parameter v -"),
            ("https://a/map?x=1&y=2", "Origin https://a http://a"),
            ("http://a/Map?x=1&y=2", "Path /Map /map"),
            (
                "http://a/js/app.c0ffee.js",
                "Path /js/app.c0ffee.js /js/app.3f2a91.js",
            ),
            ("http://a/other", ""),
            ("http://a/", ""),
        ] {
            let stored = stored.map(|it| it.parse().unwrap()).to_vec();
            let found = nearest(&asked.parse().unwrap(), stored);
            let show = |it: Difference| {
                let [asked, stored] = [it.asked, it.stored].map(|it| it.unwrap_or("-".into()));
                format!("{:?} {asked} {stored}", it.part)
            };
            let shown: Vec<_> = found
                .into_iter()
                .flat_map(|it| it.differences)
                .map(show)
                .collect();
            assert_eq!(shown.join(", "), expected, "{asked}");
        }
    }
}
