//! Scenarios: HTTP/2 toward clients.

mod frames;

use std::sync::{Mutex, mpsc};
use std::thread::sleep;
use std::time::Duration;

use self::frames::{Connection, GOAWAY, HEADERS, Intercepted, RST_STREAM, cancel};
use crate::harness::{Answer, Backend, eventually};
use crate::messages::{FRESH, long};

const FILM: usize = 1 << 20;
const SMALL_WINDOW: u32 = 16 << 10;
const IMPATIENT: &[&str] = &["proxy.idle_timeout=1500ms"];

fn answer(path: &str) -> Answer {
    match path {
        "/film" => Answer::ok(&[FRESH], long(1, FILM)),
        path => Answer::ok(&[FRESH], path),
    }
}

/// A connection on which `/film` has been asked for, as stream 1, and is a hit.
fn watching(settings: &[&str], window: u32) -> (Intercepted, Connection) {
    let site = Intercepted::start(Backend::start(|it| answer(it.path())), settings);
    for _ in 0..4 {
        site.proxy.get(&site.url("/film"), &[]);
    }
    let mut client = site.connect(window);
    client.send(&[client.get(1, "/film")]);
    client.expect(HEADERS, 1);
    (site, client)
}

fn cuts(site: &Intercepted, reason: &str) -> f64 {
    let series = format!("pannier_client_connections_cut_total{{reason=\"{reason}\"}}");
    site.proxy.metric(&series)
}

#[test]
fn a_slow_reader_is_not_idle() {
    let (site, mut client) = watching(IMPATIENT, SMALL_WINDOW);
    let body = client.read_body(1, || sleep(Duration::from_millis(40)));
    assert!(body == long(1, FILM));
    assert_eq!(cuts(&site, "idle") + cuts(&site, "stalled"), 0.0);
}

#[test]
fn a_drain_finishes_what_is_being_sent_whether_it_waits_in_the_proxy_or_in_the_kernel() {
    for window in [SMALL_WINDOW, FILM as u32] {
        let (site, mut client) = watching(&[], window);
        std::thread::scope(|threads| {
            let proxy = &site.proxy;
            threads.spawn(|| proxy.run(proxy.daemon().proxy.drain()));
            let body = client.read_body(1, || sleep(Duration::from_millis(15)));
            assert!(body == long(1, FILM));
            while client.receive().is_some() {}
            drop(client);
        });
        assert_eq!(site.proxy.metric("pannier_client_connections "), 0.0);
    }
}

#[test]
fn an_idle_client_is_told_to_leave() {
    let (site, mut client) = watching(IMPATIENT, FILM as u32);
    client.read_body(1, || ());
    let no_error = [0; 4];
    assert_eq!(client.expect(GOAWAY, 0).payload[4..], no_error);
    while client.receive().is_some() {}
    assert_eq!(cuts(&site, "idle"), 1.0);
}

#[test]
fn cancelled_requests_cost_neither_the_connection_nor_the_link() {
    let site = Intercepted::start(Backend::start(|it| answer(it.path())), &[]);
    let mut client = site.connect(SMALL_WINDOW);
    let dropped = |n: u32| [client.get(2 * n + 1, "/dropped"), cancel(2 * n + 1)];
    let mut burst: Vec<_> = (0..100).flat_map(dropped).collect();
    burst.push(client.get(201, "/wanted"));
    client.send(&burst);
    assert_eq!(client.read_body(201, || ()), b"/wanted");
    let seen = site.backend.requests();
    assert!(seen.iter().all(|request| request.path() != "/dropped"));
}

#[test]
fn a_stalled_stream_is_reset_and_a_long_poll_beside_it_is_answered() {
    let (release, released) = mpsc::channel::<()>();
    let released = Mutex::new(released);
    let backend = Backend::start(move |request| {
        if request.path() == "/poll" {
            let _ = released.lock().unwrap().recv();
        }
        answer(request.path())
    });
    let site = Intercepted::start(backend, IMPATIENT);
    let mut client = site.connect(SMALL_WINDOW);
    client.send(&[client.get(1, "/film"), client.get(3, "/poll")]);
    client.expect(RST_STREAM, 1);
    drop(release);
    assert_eq!(client.read_body(3, || ()), b"/poll");
}

#[test]
fn a_client_that_never_takes_the_end_of_its_only_response_is_closed() {
    let site = Intercepted::start(Backend::start(|it| answer(it.path())), IMPATIENT);
    site.proxy.get(&site.url("/short"), &[]);
    let mut client = site.connect(1);
    client.send(&[client.get(1, "/short")]);
    eventually("the connection is cut", || cuts(&site, "stalled") == 1.0);
}
