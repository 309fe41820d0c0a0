use serde_json::json;

use super::*;
use crate::message::Fields;

type Lines<'a> = &'a [(&'a str, &'a str)];

const JSON: Lines = &[("Content-Type", "Application/JSON; charset=utf-8")];
const GRAPHQL: Lines = &[("Content-Type", "application/graphql")];
const FORM: Lines = &[("Content-Type", "application/x-www-form-urlencoded")];
const TEXT: Lines = &[("Content-Type", "text/plain")];

fn url(query: &str) -> Url {
    format!("http://a.test/api{query}").parse().unwrap()
}

fn key(method: &str, query: &str, lines: Lines, body: &str, by_rule: bool) -> Option<Read> {
    let mut headers = HeaderMap::new();
    Fields::from_iter(lines.iter().copied()).append_to(&mut headers);
    let method = method.parse().unwrap();
    read_key(&method, &url(query), &headers, body.as_bytes(), by_rule)
}

fn read(method: &str, lines: Lines, body: &str) -> Read {
    key(method, "", lines, body, false).unwrap()
}

fn nested(operation: &str, depth: usize) -> String {
    let text = format!("{operation} {}{}", "{ a ".repeat(depth), "}".repeat(depth));
    json!({ "query": text }).to_string()
}

#[test]
fn graphql_queries_are_reads_that_differ_by_their_body() {
    let mut digests = std::collections::HashSet::new();
    for (query, lines, body) in [
        ("", JSON, r#"{"query":"{ a }"}"#),
        (
            "?key=1",
            JSON,
            r#"{"query":"query B { b }","operationName":null}"#,
        ),
        (
            "",
            JSON,
            r#"{"query":"query($n:Int){a(n:$n)}","variables":{"n":1}}"#,
        ),
        (
            "",
            JSON,
            r#"{"query":"query($n:Int){a(n:$n)}","variables":{"n":2}}"#,
        ),
        (
            "",
            JSON,
            r##"{"query":"# mutation {\n{ mutation(a:\"mutation {\") }"}"##,
        ),
        (
            "",
            JSON,
            r#"{"query":"query A{a} mutation B{b}","operationName":"A"}"#,
        ),
        ("", JSON, r#"{"query":"fragment F on Q {a} {...F}"}"#),
        ("", JSON, r#" [{"query":"{ a }"},{"query":"{ b }"}]"#),
        (
            "",
            JSON,
            r#"{"query":"{a}","extensions":{"persistedQuery":{}}}"#,
        ),
        ("?query=%7Ba%7D", JSON, "{}"),
        ("", JSON, &nested("query", 50)),
        ("", GRAPHQL, "{ a }"),
        ("", GRAPHQL, "{ a(b: \"\"\"\n x\n\u{3000}y\"\"\") }"),
    ] {
        let read = key("POST", query, lines, body, false).expect(body);
        assert!(
            read.kind == Kind::GraphQl && digests.insert(read.digest),
            "{body}"
        );
    }
}

#[test]
fn a_mutation_in_any_disguise_is_no_read_even_under_a_rule() {
    let two = "query A{a} mutation B{b}";
    let named = |members: &str| format!(r#"{{"query":"{two}",{members}}}"#);
    let gzip = [JSON[0], ("Content-Encoding", "gzip")];
    let delete = [JSON[0], ("X-HTTP-Method-Override", "DELETE")];
    let upload = [("Content-Type", "multipart/form-data; boundary=b")];
    for (query, lines, body) in [
        ("", JSON, r#"{"query":"mutation { pay }"}"#),
        ("", JSON, r#"{"query":"subscription { news }"}"#),
        ("", JSON, r##"{"query":"# query\r,\ufeffmutation{pay}"}"##),
        ("", JSON, r#"{"qu\u0065ry":"\u006dutation{pay}"}"#),
        ("", JSON, r#"[{"query":"{a}"},{"query":"mutation{pay}"}]"#),
        ("", JSON, r#"[1,{"query":"\u006dutation{pay}"}]"#),
        ("", JSON, r#"{"query":"mutation{pay}","query":"{a}"}"#),
        ("", JSON, r#"{"query":"{a}","Query":"mutation{pay}"}"#),
        ("", JSON, r#"{"query":"mutation{pay}","operationName":"A"}"#),
        (
            "",
            JSON,
            r#"{"query":"query A{a} mutation A{b}","operationName":"A"}"#,
        ),
        (
            "",
            JSON,
            r#"{"query":"mutation{pay(n:99999999999999999999)}"}"#,
        ),
        ("", JSON, &named(r#""variables":{}"#)),
        ("", JSON, &named(r#""operationName":"B""#)),
        (
            "",
            JSON,
            &named(r#""operationName":"A","operationName":"B""#),
        ),
        ("?operationName=B", JSON, &named(r#""operationName":"A""#)),
        ("?query=mutation%7Bpay%7D", JSON, r#"{"query":"{a}"}"#),
        ("?query=mutation%7Bpay%7D", JSON, "[]"),
        (
            "",
            JSON,
            r#"{"extensions":{"persistedQuery":{"sha256Hash":"1"}}}"#,
        ),
        ("", JSON, r#"{"query":"","documentId":"1"}"#),
        ("", JSON, r#"{"id":"1","variables":{}}"#),
        ("", JSON, "\u{feff}{\"query\":\"\\u006dutation{pay}\"}"),
        ("", JSON, &nested("mutation", 5000)),
        ("", JSON, &"[".repeat(50_000)),
        ("", GRAPHQL, "mutation { pay }"),
        ("", TEXT, "mutation { pay }"),
        ("", TEXT, r#"{"query":"mutation{pay}"}"#),
        ("", FORM, "query=%6Dutation+%7Bpay%7D"),
        ("", FORM, "doc_id=1&variables=%7B%7D"),
        ("", FORM, "_method=delete"),
        ("", &gzip, r#"{"query":"{a}"}"#),
        ("", &delete, r#"{"query":"{a}"}"#),
        ("", &upload, "--b"),
    ] {
        for by_rule in [false, true] {
            assert_eq!(
                key("POST", query, lines, body, by_rule),
                None,
                "{query} {body:.80}"
            );
        }
    }
    assert_eq!(key("QUERY", "", GRAPHQL, "mutation { pay }", false), None);
}

#[test]
fn other_posts_are_reads_only_under_a_rule() {
    for (lines, body) in [
        (JSON, r#"{"query":"gene mutation"}"#),
        (JSON, r#"{"query":{"match":{"a":1}}}"#),
        (JSON, r#"{"query":"{ a }","save_as":"mine"}"#),
        (JSON, "[1,2]"),
        (JSON, ""),
        (FORM, "q=shoes"),
        (&[], "\u{1}\u{2}"),
    ] {
        let kinds = [false, true].map(|it| key("POST", "", lines, body, it).map(|it| it.kind));
        assert_eq!(kinds, [None, Some(Kind::Post)], "{body}");
    }
}

#[test]
fn other_methods_and_long_bodies_are_never_reads() {
    for method in ["PUT", "PATCH", "DELETE", "MOVE", "LOCK", "PROPPATCH"] {
        assert_eq!(key(method, "", JSON, r#"{"query":"{a}"}"#, true), None);
    }
    let longest = "a".repeat(MAX_READ_BYTES);
    assert_eq!(read("QUERY", TEXT, &longest).kind, Kind::Query);
    assert_eq!(key("QUERY", "", TEXT, &(longest + "a"), true), None);
}

#[test]
fn preflights_differ_by_origin_method_and_the_set_of_fields() {
    let preflight = |origin, method, fields| {
        let lines = [
            ("Origin", origin),
            ("Access-Control-Request-Method", method),
            ("Access-Control-Request-Headers", fields),
        ];
        read("OPTIONS", &lines, "")
    };
    let first = preflight("https://a", "POST", "x-a,x-b");
    assert_eq!(first, preflight("https://a", "POST", "X-B, X-A"));
    for other in [
        preflight("https://b", "POST", "x-a,x-b"),
        preflight("https://a", "PUT", "x-a,x-b"),
        preflight("https://a", "POST", "x-a"),
        read("OPTIONS", &[], ""),
    ] {
        assert_ne!(first.digest, other.digest);
    }
}

#[test]
fn listings_differ_by_depth_and_body_and_all_properties_stand_in_for_some() {
    let list = |depth, inner: &str| {
        let body =
            format!(r#"<?xml version="1.0"?><d:propfind xmlns:d="DAV:">{inner}</d:propfind>"#);
        read("PROPFIND", &[("Depth", depth)], &body)
    };
    let all = read("PROPFIND", &[("Depth", "1")], "");
    assert_eq!(all, list("1", "<d:allprop/>"));
    assert_eq!(read("PROPFIND", &[], ""), list("Infinity", "<d:allprop/>"));
    assert_ne!(all.digest, list("0", "<d:allprop/>").digest);
    assert_ne!(all.digest, read("REPORT", &[("Depth", "1")], "").digest);
    for (inner, broader) in [
        (
            "<d:prop><d:getetag/><d:resourcetype/></d:prop>",
            Some(all.digest),
        ),
        ("<d:prop><d:quota-used-bytes/></d:prop>", None),
        ("<d:propname/>", None),
    ] {
        let some = list("1", inner);
        assert!(
            some.digest != all.digest && some.broader == broader,
            "{inner}"
        );
    }
}

#[test]
fn a_get_can_hold_a_mutation() {
    for (query, is_mutation) in [
        ("?query=mutation+%7Bpay%7D", true),
        ("?query=%7Ba%7D&query=mutation%7Bpay%7D", true),
        (
            "?query=query+A%7Ba%7Dmutation+B%7Bb%7D&operationName=A",
            false,
        ),
        ("?query=mutation", false),
        ("?extensions=%7B%22persistedQuery%22:1%7D", false),
        ("", false),
    ] {
        assert_eq!(
            is_graphql_mutation_by_get(&url(query)),
            is_mutation,
            "{query}"
        );
    }
}

#[test]
fn an_answer_with_only_errors_has_no_data() {
    for (body, has_data) in [
        (r#"{"data":{"a":null}}"#, true),
        (r#"{"data":{"a":1,"b":null},"errors":[{}]}"#, true),
        (r#"[{"data":{"a":1}},{"data":{"b":1},"errors":[]}]"#, true),
        (r#"{"data":{"a":null},"errors":[{}]}"#, false),
        (r#"{"data":null,"errors":[{}]}"#, false),
        (r#"[{"data":{"a":1}},{"errors":[{}]}]"#, false),
        ("<html>", false),
    ] {
        assert_eq!(has_graphql_data(body.as_bytes()), has_data, "{body}");
    }
}
