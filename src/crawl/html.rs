//! What a browser would load for a page, and the page's links. Scripts are not run.

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use lol_html::html_content::Element;
use lol_html::{HtmlRewriter, Settings, element, text};

use super::markup::{refresh_target, srcset, unescape};
use super::{Links, Role, charset_in, css};

/// How far into a page its `<meta charset>` is looked for.
const PRESCAN_BYTES: usize = 8 << 10;

/// The values of `rel` whose target a browser loads by itself.
const LOADED: [&str; 8] = [
    "stylesheet",
    "icon",
    "apple-touch-icon",
    "mask-icon",
    "manifest",
    "preload",
    "modulepreload",
    "prefetch",
];

/// A page's references as they are written. `<base>` may come after some of them.
#[derive(Default)]
struct Page {
    charset: Option<&'static Encoding>,
    base: Option<String>,
    references: Vec<(String, Role)>,
    styles: Vec<String>,
}

pub(super) fn read(body: &[u8], charset: Option<&'static Encoding>, links: &mut Links) {
    let start = || String::from_utf8_lossy(&body[..body.len().min(PRESCAN_BYTES)]);
    let guess = || std::str::from_utf8(body).map_or(WINDOWS_1252, |_| UTF_8);
    let declared = charset.or_else(|| Page::scan(&start()).0.charset);
    // A byte order mark wins over both.
    let (text, encoding, _) = declared.unwrap_or_else(guess).decode(body);
    let (page, is_whole) = Page::scan(&text);
    if !is_whole {
        links.leave_out("what it names after markup that could not be read");
    }
    if let Some(base) = page.base.and_then(|base| links.base.join(&base).ok()) {
        links.base = base;
    }
    for style in &page.styles {
        css::read(style, links);
    }
    links.encoding = encoding;
    for (reference, role) in &page.references {
        links.add(reference, *role);
    }
}

impl Page {
    /// Also says whether all of `text` could be read.
    fn scan(text: &str) -> (Self, bool) {
        let (mut page, mut sheets, mut sheet) = (Self::default(), Vec::new(), String::new());
        let settings = Settings::new()
            .with_strict(false)
            .append_element_content_handler(element!("*", |element| {
                page.note(element);
                Ok(())
            }))
            .append_element_content_handler(text!("style", |chunk| {
                sheet.push_str(chunk.as_str());
                if chunk.last_in_text_node() {
                    sheets.push(std::mem::take(&mut sheet));
                }
                Ok(())
            }));
        let mut scanner = HtmlRewriter::new(settings, |_: &[u8]| {});
        let scanned = scanner.write(text.as_bytes()).and_then(|()| scanner.end());
        page.styles.append(&mut sheets);
        (page, scanned.is_ok())
    }

    fn note(&mut self, element: &Element<'_, '_>) {
        let get = |name| element.get_attribute(name).map(|value| unescape(&value));
        let has = |name, word: &str| {
            let words = get(name).unwrap_or_default();
            (words.split_ascii_whitespace()).any(|it| it.eq_ignore_ascii_case(word))
        };
        let uses_cors = element.has_attribute("crossorigin")
            || has("type", "module")
            || has("rel", "modulepreload");
        let asset = if uses_cors {
            Role::CorsAsset
        } else {
            Role::Asset
        };
        let tag = element.tag_name();
        let (names, role): (&[&str], _) = match tag.as_str() {
            "link" if LOADED.iter().any(|rel| has("rel", rel)) => (&["href", "imagesrcset"], asset),
            "img" | "source" => (&["src", "srcset"], asset),
            "script" | "audio" | "track" | "embed" | "iframe" | "frame" => (&["src"], asset),
            "input" if has("type", "image") => (&["src"], asset),
            "video" => (&["poster", "src"], asset),
            "object" => (&["data"], asset),
            "image" | "use" | "feimage" => (&["href", "xlink:href"], asset),
            "body" | "table" | "td" | "th" => (&["background"], asset),
            // Frameworks mark the links that delete or sign out in these ways.
            "a" if has("rel", "nofollow") || element.has_attribute("data-method") => (&[], asset),
            "a" | "area" => (&["href"], Role::Page),
            _ => (&[], asset),
        };
        for (name, value) in names.iter().filter_map(|name| Some((name, get(name)?))) {
            let urls = match name.ends_with("srcset") {
                true => srcset(&value),
                false => vec![value.as_str()],
            };
            (self.references).extend(urls.into_iter().map(|url| (url.to_owned(), role)));
        }
        self.styles.extend(get("style"));
        match tag.as_str() {
            "base" if self.base.is_none() => self.base = get("href"),
            "meta" if has("http-equiv", "refresh") => {
                let content = get("content").unwrap_or_default();
                let target = refresh_target(&content).map(|it| (it.to_owned(), Role::Asset));
                self.references.extend(target);
            }
            "meta" if self.charset.is_none() => {
                let declared = match has("http-equiv", "content-type") {
                    true => get("content").and_then(|it| charset_in(&it)),
                    false => get("charset").and_then(|it| Encoding::for_label(it.as_bytes())),
                };
                // A page that could be read this far is not in UTF-16, whatever it says.
                self.charset = declared.map(Encoding::output_encoding);
            }
            _ => {}
        }
    }
}
