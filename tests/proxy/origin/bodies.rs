//! Compression and deltas.

use super::relay::Fault;
use super::{GZIP, Rig, text};
use crate::harness::bytes;

/// Too short for the change feed, whose bytes would be counted too.
const BRIEF: &[&str] = &["Cache-Control: max-age=9"];

fn edited(body: &[u8]) -> Vec<u8> {
    [&body[..body.len() / 2], b"edited", &body[body.len() / 2..]].concat()
}

#[test]
fn a_body_comes_compressed_and_then_as_a_delta_from_files_and_through_a_gateway() {
    for rig in [Rig::root(&["--max-age=9s"]), Rig::gateway(BRIEF, &[])] {
        let old = text(1, 100_000);
        assert!(rig.cost_of("/a", &old) < 53_000);
        assert!(rig.cost_of("/a", &edited(&old)) < 700);
        let saved = |means| {
            rig.proxy.metric(&format!(
                "pannier_link_saved_bytes_total{{means=\"{means}\""
            ))
        };
        assert!(saved("compression") > 47_000.0 && saved("delta") > 99_000.0);
    }
}

#[test]
fn the_client_sees_the_backends_own_validator_length_and_ranges_and_nothing_of_the_link() {
    let (rig, old) = (Rig::gateway(BRIEF, &[]), text(1, 20_000));
    let new = edited(&old);
    rig.cost_of("/a", &old);
    rig.write("/a", &new);
    let whole = rig.get("/a", &[GZIP, "Cache-Control: no-cache"]);
    let tag = format!("\"{:x}\"", xxhash_rust::xxh3::xxh3_64(&new));
    let fields = [
        "etag",
        "content-length",
        "vary",
        "content-encoding",
        "pannier-link",
    ];
    assert_eq!(
        fields.map(|name| whole.header(name).unwrap_or_default()),
        [&tag, "20006", "Accept-Encoding", "", ""]
    );
    let part = rig.get(
        "/a",
        &["Range: bytes=9998-10007", &format!("If-Range: {tag}")],
    );
    assert_eq!(
        (whole.status(), part.status(), &part.body[..]),
        (200, 206, &new[9998..10008])
    );
    let requests = rig.backend.as_ref().unwrap().0.requests();
    assert!(
        requests
            .iter()
            .all(|it| it.header("pannier-link").is_none() && it.header("via").is_none())
    );
}

#[test]
fn a_bundle_with_a_new_hash_is_a_delta_against_its_predecessor_even_after_restarts() {
    let (mut rig, old) = (Rig::root(&["--max-age=9s"]), bytes(1, 50_000));
    rig.cost_of("/main.3f2a1c9d.js", &old);
    rig.cost_of("/vendor.77aa01bc.js", &bytes(2, 50_000));
    rig.restart_origin();
    rig.proxy.restart();
    assert!(rig.cost_of("/main.9b7e40aa.js", &edited(&old)) < 700);
}

#[test]
fn a_base_that_the_origin_has_lost_costs_one_compressed_body() {
    let (rig, old) = (
        Rig::root(&["--max-age=9s", "--keep-versions=30KiB"]),
        text(1, 20_000),
    );
    rig.cost_of("/a", &old);
    rig.cost_of("/b", &text(2, 20_000));
    assert!((10_000..11_000).contains(&rig.cost_of("/a", &edited(&old))));
    assert_eq!(rig.link.times_sent("GET /a"), 2);
}

#[test]
fn damage_on_the_link_costs_one_whole_fetch_and_no_wrong_byte() {
    // A small delta, one that is too large to check before its head goes out, and many frames.
    for (kept, added, damaged_at) in [(50_000, 4_000, 2_000), (300_000, 80_000, 70_000)] {
        let (rig, old) = (Rig::root(&["--max-age=9s"]), bytes(1, kept));
        rig.cost_of("/a", &old);
        rig.link.after(damaged_at, Fault::FlipBit);
        rig.cost_of("/a", &[old, bytes(2, added)].concat());
        assert_eq!(rig.link.times_sent("GET /a"), 3);
    }
    let rig = Rig::root(&["--max-age=9s"]);
    rig.link.after(100_000, Fault::FlipBit);
    rig.cost_of("/a", &bytes(1, 60_000).repeat(20));
    assert_eq!(rig.link.times_sent("GET /a"), 2);
}

#[test]
fn a_packed_body_that_is_cut_goes_on_where_it_stopped() {
    let rig = Rig::gateway(BRIEF, &[]);
    rig.link.after(80_000, Fault::Cut);
    assert!(rig.cost_of("/a", &text(1, 200_000)) < 105_000);
    assert_eq!(rig.link.times_sent("offset="), 1);
}

#[test]
fn a_personal_answer_is_asked_for_once_and_is_neither_packed_nor_kept() {
    let private: &[&str] = &["Cache-Control: private, max-age=60"];
    for (fields, credential) in [
        (private, "Accept: */*"),
        (&[], "Cookie: session=1"),
        (BRIEF, "X-Api-Key: 1"),
    ] {
        let (rig, body) = (Rig::gateway(fields, &[]), text(1, 20_000));
        rig.write("/a", &body);
        assert_eq!(rig.get("/a", &[credential]).body, body);
        assert!(rig.link.bytes_down() > body.len(), "{credential}");
        rig.write("/b", &body);
        let coded = rig.get("/b", &[credential, GZIP]);
        assert_eq!(coded.header("content-encoding").as_deref(), Some("gzip"));
        assert_eq!(rig.backend.as_ref().unwrap().0.count(), 2);
        assert!(!rig.origin.home.path().join("data/versions").exists());
    }
}

#[test]
fn a_client_that_refuses_identity_gets_the_backends_coding() {
    let rig = Rig::gateway(BRIEF, &[]);
    rig.cost_of("/a", &text(1, 5_000));
    rig.write("/a", &text(2, 5_000));
    let coded = rig.get("/a", &["Accept-Encoding: gzip, identity;q=0"]);
    assert_eq!(coded.header("content-encoding").as_deref(), Some("gzip"));
}
