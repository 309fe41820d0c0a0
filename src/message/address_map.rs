//! Translates the URLs in header fields between the address that a client uses for a gateway and
//! the address of the backend behind it.

use std::net::SocketAddr;

use http::{HeaderMap, HeaderValue, header};

use super::fields::Fields;
use super::url::Url;

/// The fields that name resources (RFC 9110 §8.7 and §10.2.2, RFC 4918 §10.3 and §10.4).
const NAMES: [&str; 4] = ["location", "content-location", "destination", "if"];

/// The gateway's `/` stands for the backend's URL, with its path. A URL of any other server, and a
/// relative one such as `a/b`, stays as it is.
pub struct AddressMap<'a> {
    public: Url,
    backend: &'a Url,
}

impl<'a> AddressMap<'a> {
    /// The map for a request with these `headers`, which reached the gateway at `local`.
    pub fn new(headers: &HeaderMap, local: SocketAddr, backend: &'a Url) -> Option<Self> {
        let text = |name: &str| headers.get(name)?.to_str().ok();
        let secure = text("x-forwarded-proto").is_some_and(|it| it.eq_ignore_ascii_case("https"));
        let public = match text(header::HOST.as_str()) {
            Some(host) => Url::new(secure, host, "/"),
            None => Url::new(secure, &local.to_string(), "/"),
        };
        let public = public.ok()?;
        Some(Self { public, backend })
    }

    /// A quick test, for callers to make before they build a map.
    pub fn applies_to_request(headers: &HeaderMap) -> bool {
        headers.keys().any(|name| NAMES.contains(&name.as_str()))
    }

    /// A quick test, for callers to make before they build a map.
    pub fn applies_to_response(fields: &Fields) -> bool {
        NAMES.iter().any(|name| fields.has(name))
    }

    /// Makes a request's fields name the backend.
    pub fn translate_request(&self, headers: &mut HeaderMap) {
        for (name, value) in headers.iter_mut() {
            let translated = translate(name.as_ref(), value.as_bytes(), |url| self.to_backend(url));
            if let Some(Ok(translated)) = translated.map(HeaderValue::try_from) {
                *value = translated;
            }
        }
    }

    /// A response's fields, made to name the gateway.
    pub fn translate_response(&self, fields: &Fields) -> Fields {
        let mut out = fields.filter(|_| false);
        for (name, value) in fields.iter() {
            let translated = translate(name, value, |url| self.to_public(url));
            out.add(name, translated.as_deref().unwrap_or(value));
        }
        out.freeze()
    }

    fn prefix(&self) -> &[u8] {
        self.backend.path().trim_end_matches('/').as_bytes()
    }

    fn to_backend(&self, reference: &[u8]) -> Option<Vec<u8>> {
        let Reference { origin, path } = Reference::parse(reference, &self.public)?;
        let origin = match origin {
            None => "",
            // The scheme is not compared, since TLS may have ended before the gateway.
            Some(it)
                if Url::new(it.is_secure(), self.public.authority(), "/") == Ok(it.clone()) =>
            {
                self.backend.origin()
            }
            Some(_) => return None,
        };
        Some([origin.as_bytes(), self.prefix(), slash_before(path), path].concat())
    }

    fn to_public(&self, reference: &[u8]) -> Option<Vec<u8>> {
        let Reference { origin, path } = Reference::parse(reference, self.backend)?;
        if origin
            .as_ref()
            .is_some_and(|it| it.origin() != self.backend.origin())
        {
            return None;
        }
        let below_prefix = path.strip_prefix(self.prefix());
        let (origin, path) = match below_prefix.filter(|it| it.first().is_none_or(ends_segment)) {
            // Without its origin, a path that starts with `//` would be read as another host.
            Some(path) if origin.is_none() && !path.starts_with(b"//") => ("", path),
            Some(path) => (self.public.origin(), path),
            // The gateway has no name for this resource.
            None => (self.backend.origin(), path),
        };
        Some([origin.as_bytes(), slash_before(path), path].concat())
    }
}

/// An absolute URL or an absolute path. The path stays bytes, as peers do not always escape it.
struct Reference<'a> {
    origin: Option<Url>,
    /// With the query and the fragment.
    path: &'a [u8],
}

impl<'a> Reference<'a> {
    /// `base` gives the scheme of a reference that starts with `//`.
    fn parse(text: &'a [u8], base: &Url) -> Option<Self> {
        let after = |start: &str| {
            let (head, rest) = text.split_at_checked(start.len())?;
            head.eq_ignore_ascii_case(start.as_bytes()).then_some(rest)
        };
        let starts = [
            ("http://", false),
            ("https://", true),
            ("//", base.is_secure()),
        ];
        let absolute = starts
            .into_iter()
            .find_map(|(start, secure)| Some((after(start)?, secure)));
        let Some((rest, secure)) = absolute else {
            let (origin, path) = (None, text);
            return text.starts_with(b"/").then_some(Self { origin, path });
        };
        let (authority, path) =
            rest.split_at(rest.iter().position(ends_segment).unwrap_or(rest.len()));
        let host_and_port = str::from_utf8(authority).ok()?.rsplit('@').next()?;
        let origin = Some(Url::new(secure, host_and_port, "/").ok()?);
        Some(Self { origin, path })
    }
}

fn ends_segment(byte: &u8) -> bool {
    matches!(byte, b'/' | b'?' | b'#')
}

fn slash_before(path: &[u8]) -> &'static [u8] {
    if path.starts_with(b"/") { b"" } else { b"/" }
}

/// A field's value with each URL in it put through `map`, or `None` if it stays as it is.
fn translate(name: &[u8], value: &[u8], map: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    match *NAMES
        .iter()
        .find(|it| name.eq_ignore_ascii_case(it.as_bytes()))?
    {
        "if" => translate_if(value, map),
        _ => map(value),
    }
}

/// In `<resource> (<lock token> ["entity tag"])`, only what stands outside parentheses is a URL.
fn translate_if(mut rest: &[u8], map: impl Fn(&[u8]) -> Option<Vec<u8>>) -> Option<Vec<u8>> {
    let (mut out, mut in_list) = (Vec::with_capacity(rest.len()), false);
    while let Some((&byte, after)) = rest.split_first() {
        out.push(byte);
        rest = after;
        match byte {
            b'(' | b')' => in_list = byte == b'(',
            b'<' | b'"' => {
                let close = if byte == b'<' { b'>' } else { b'"' };
                let end = memchr::memchr(close, rest)?;
                let translated = (byte == b'<' && !in_list).then(|| map(&rest[..end]));
                out.extend_from_slice(translated.flatten().as_deref().unwrap_or(&rest[..end]));
                out.push(close);
                rest = &rest[end + 1..];
            }
            _ => {}
        }
    }
    Some(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_map<T>(backend: &str, work: impl FnOnce(AddressMap<'_>) -> T) -> T {
        let (public, backend) = ("http://side:81".parse().unwrap(), &backend.parse().unwrap());
        work(AddressMap { public, backend })
    }

    fn request(name: &str, value: &str) -> String {
        let mut headers = HeaderMap::new();
        Fields::from_iter([(name, value)]).append_to(&mut headers);
        with_map("https://back/base/", |map| {
            map.translate_request(&mut headers)
        });
        headers[name].to_str().unwrap().to_owned()
    }

    fn location(backend: &str, value: &str) -> String {
        let fields = Fields::from_iter([("Location", value)]);
        let fields = with_map(backend, |map| map.translate_response(&fields));
        fields.text("location").unwrap().to_owned()
    }

    #[test]
    fn a_destination_on_the_gateway_becomes_one_on_the_backend() {
        for (sent, expected) in [
            ("http://side:81/a b?c", "https://back/base/a b?c"),
            ("HTTPS://u:p@SIDE:81", "https://back/base/"),
            ("//side:81/a", "https://back/base/a"),
            ("/a", "/base/a"),
            ("a/b", "a/b"),
            ("http://side/a", "http://side/a"),
            ("http://side:81@other/a", "http://side:81@other/a"),
        ] {
            assert_eq!(request("destination", sent), expected);
        }
    }

    #[test]
    fn only_the_resources_in_an_if_field_are_translated() {
        let lists = r#"(Not <http://side:81/token> ["a)</b>"]) (</c>)"#;
        assert_eq!(
            request("if", &format!("<http://side:81/a(1> {lists} </b> {lists}")),
            format!("<https://back/base/a(1> {lists} </base/b> {lists}")
        );
        assert_eq!(request("if", "</unclosed"), "</unclosed");
    }

    #[test]
    fn a_location_on_the_backend_becomes_one_on_the_gateway() {
        for (sent, expected) in [
            ("https://BACK:443/base/a?b#c", "http://side:81/a?b#c"),
            ("//back/base?b", "http://side:81/?b"),
            ("/base/a", "/a"),
            ("/base//other/a", "http://side:81//other/a"),
            ("../a", "../a"),
            ("/basement", "https://back/basement"),
            ("https://back/a", "https://back/a"),
            ("http://back/base/a", "http://back/base/a"),
            ("https://back.other/base/a", "https://back.other/base/a"),
            ("app://done", "app://done"),
        ] {
            assert_eq!(location("https://back/base", sent), expected);
        }
        assert_eq!(location("http://back", "http://back"), "http://side:81/");
        assert_eq!(location("http://back", "/a"), "/a");
    }
}
