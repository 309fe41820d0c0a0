//! One workload, written in every format and as people save files, always reads the same.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;

fn parsed(text: impl AsRef<[u8]>) -> Result<Trace, ReadError> {
    parse(text.as_ref(), &AtomicU64::new(0))
}

/// Each request's time in milliseconds, object and size.
fn requests(text: &str) -> Vec<(u64, u32, u64)> {
    let trace = parsed(text).unwrap_or_else(|error| panic!("{error}\n{text}"));
    let size = |object: u32| trace.objects[object as usize].size;
    trace
        .requests
        .iter()
        .map(|r| (r.time.as_millis(), r.object, size(r.object)))
        .collect()
}

/// Seconds into a minute, key and size.
type Row = (u64, String, u64);

/// How a file begins, and how it writes a row.
type Writer = (&'static str, fn(&Row) -> String);

const FORMATS: [Writer; 21] = [
    ("time,client,key,size\n", |(t, key, size)| {
        format!("{t},0,\"{key}\",{size}\n")
    }),
    (
        "My trace, May\r\n\r\nSIZE;Key;Time;note\r\n",
        |(t, key, size)| format!("{size},0;{key};{t};\"a\r\nb\"\r\n;;;\r\n"),
    ),
    ("\tURL\tSize (bytes)\ttimestamp\r", |(t, key, size)| {
        format!("\t{key}\t{size}\t2024-01-02 03:04:{t:02}\r")
    }),
    (
        "# time key size\n# made by hand\ntime key size\n",
        |(t, key, size)| format!("{t} {key} {size}\n"),
    ),
    ("", |(t, key, size)| {
        format!("h [29:23:53:{t:02}] \"GET {key} HTTP/1.0\" 200 {size}\n")
    }),
    ("", |(t, key, size)| {
        format!("::1 - bob [10/Oct/2000:13:55:{t:02} -0700] \"GET {key}\" 200 {size}\n")
    }),
    ("", |(t, key, size)| {
        format!(
            "a:80 h - - [10/Oct/2000:13:55:{t:02} +0000] \"GET {key} HTTP/2.0\" 200 {size} \"-\" \"a \\\" 404 1\"\n"
        )
    }),
    ("", |(t, key, size)| {
        format!(
            "12865363{t:02}.450     93 h TCP_MISS/200 {size} GET http://a{key} - DIRECT/b text/html\n"
        )
    }),
    ("listening on 3128\n", |(t, key, size)| {
        format!(
            "2026-12-21T06:11:{t:02}.123Z h GET http://a{key} 200 {size} miss 0.3ms no-store\nWARN other\n"
        )
    }),
    ("{\"level\":\"INFO\"}\n", |(t, key, size)| {
        format!(
            "{{\"time\":\"2026-12-21T06:11:{t:02}Z\",\"client\":\"h\",\"method\":\"GET\",\"url\":\"http://a{key}\",\"status\":200,\"bytes\":{size},\"result\":\"hit\",\"ms\":0.3}}\n"
        )
    }),
    (
        "[2026-12-21 06:11:00.001][1][info][main] starting\n",
        |(t, key, size)| {
            format!(
                r#"[2026-12-21T06:11:{t:02}.310Z] "GET {key} HTTP/2" 200 - 7 {size} 226 100 "h, g" "a "b" c" "id" "a" "tcp://b:80""#
            ) + "\n"
        },
    ),
    ("", |(t, key, size)| {
        format!(
            r#"[pod/a/istio-proxy] [2026-12-21T06:11:{t:02}.310Z] "GET {key} HTTP/1.1" 200 - via_upstream - "-" 0 {size} 4 - "-" "curl" "id" "a" "b:80" inbound|80|| c:1 b:80 10.0.0.1:5{t} - default"#
        ) + "\n"
    }),
    // Caddy's JSON and console formats.
    (
        "{\"level\":\"info\",\"msg\":\"serving\"}\n",
        |(t, key, size)| {
            format!(
                r#"{{"ts":17980561{t:02}.05,"request":{{"remote_ip":"h","method":"GET","host":"a","uri":"{key}","headers":{{"Size":"1"}}}},"duration":1.2e-4,"size":{size},"status":200}}"#
            ) + "\n"
        },
    ),
    ("", |(t, key, size)| {
        format!(
            "2026/12/23 20:02:{t:02}.192\tINFO\thttp.log.access\thandled request\t{{\"request\": {{\"method\": \"GET\", \"uri\": \"{key}\"}}, \"size\": {size}, \"status\": 200}}\n"
        )
    }),
    // nginx without `escape=json`, then indented in an array, then inside Docker's log.
    ("{\"cut\":\"sho\n", |(t, key, size)| {
        format!(
            r#"{{"time_local":"23/Dec/2026:20:02:{t:02} +0000","request":"GET {key} HTTP/1.1","uri":"/index.php","status":"200","bytes_sent":9,"body_bytes_sent":"{size}","upstream":-,"agent":"\x22}}"}}"#
        ) + "\n"
    }),
    ("[\n", |(t, key, size)| {
        format!(
            "  {{\n    \"msec\": 17980561{t:02}.889,\n    \"uri\": \"/\",\n    \"args\": \"{key}\",\n    \"status\": 200,\n    \"size\": {size}\n  }},\n"
        )
    }),
    ("", |(t, key, size)| {
        format!(
            r#"{{"log":"{{\"ts\":{t},\"request_uri\":\"{key}\",\"status\":200,\"size\":{size}}}\n","stream":"stdout"}}"#
        ) + "\n"
    }),
    // CloudFront: chosen fields, the standard ones without their header, and JSON.
    (
        "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs-uri-stem sc-status cs-uri-query sc-content-len\n",
        |(t, key, size)| format!("2019-12-04\t21:02:{t:02}\t9999999\tGET\t/\t200\t{key}\t{size}\n"),
    ),
    ("", |(t, key, size)| {
        format!("2019-12-04\t21:02:{t:02}\tLAX1\t{size}\th\tGET\ta\t{key}\t200\t-\tcurl\t-\n")
    }),
    ("", |(t, key, size)| {
        format!(
            r#"{{"date":"2026-04-04","time":"12:57:{t:02}","sc-bytes":"{size}","cs-method":"GET","cs(Host)":"a","cs-uri-stem":"{key}","sc-status":"200","cs-uri-query":"-","sc-content-len":"-"}}"#
        ) + "\n"
    }),
    ("{\"log\":{\"entries\":[", |(t, key, size)| {
        format!(
            "{{\"startedDateTime\":\"2026-12-21T06:11:{t:02}+01:00\",\"request\":{{\"method\":\"GET\",\"url\":\"http://a{key}\"}},\"response\":{{\"status\":200,\"bodySize\":{size}}}}},"
        )
    }),
];

fn write(format: usize, rows: &[Row]) -> String {
    let (head, row) = FORMATS[format];
    let text = head.to_owned() + &rows.iter().map(row).collect::<String>();
    text.strip_suffix("},")
        .map_or(text.clone(), |har| format!("{har}}}]}}}}"))
}

fn rows() -> impl Strategy<Value = Vec<Row>> {
    prop::collection::vec(("/[a-c,é=<]{1,2}", 1..5_000_000u64), 1..40).prop_map(|rows| {
        (0..)
            .zip(rows)
            .map(|(t, (key, size))| (t, key, size))
            .collect()
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(8), cases: 64, failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_format_gives_the_same_requests(rows in rows()) {
        let mut keys: Vec<&str> = Vec::new();
        let mut expected = Vec::new();
        for (t, key, _) in &rows {
            if !keys.contains(&key.as_str()) {
                keys.push(key);
            }
            let object = keys.iter().position(|known| known == key).unwrap() as u32;
            let largest = rows.iter().filter(|row| row.1 == *key).map(|row| row.2).max().unwrap();
            expected.push((t * 1000, object, largest));
        }
        for format in 0..FORMATS.len() {
            prop_assert_eq!(&requests(&write(format, &rows)), &expected, "format {}", format);
        }
    }

    #[test]
    fn a_damaged_file_gives_an_error_or_a_sound_trace(
        rows in rows(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), prop::sample::select(&b"\"\n,; 9-e["[..])]), 1..20),
    ) {
        for format in 0..FORMATS.len() {
            let mut bytes = write(format, &rows).into_bytes();
            for (at, byte) in &damage {
                *at.get_mut(&mut bytes) = *byte;
            }
            if let Ok(trace) = parsed(&bytes) {
                prop_assert!(trace.requests.is_sorted_by_key(|request| request.time));
                prop_assert!(trace.requests.iter().all(|r| r.write || trace.objects[r.object as usize].size > 0));
            }
        }
    }
}

#[test]
fn a_list_of_keys_may_have_a_title_a_header_or_comments() {
    for text in [
        "7\n007\n7\n",
        "blocks\r\n\r\n7\r\n8\r\n 7 \r\n",
        "Keys from May\n/a\n/b\n/a",
        "# comment\n/a?x=1,2\n/b c\n/a?x=1,2\n",
        "Key\n1,2\n1,3\n1,2\n",
    ] {
        assert_eq!(requests(text), [(0, 0, 1), (0, 1, 1), (0, 0, 1)], "{text}");
    }
}

#[test]
fn skipped_lines_are_counted_by_reason() {
    let line = |request: &str, outcome: &str| {
        format!("h [01:00:00:00] \"{request} HTTP/1.0\" {outcome}\n")
    };
    let log = [
        line("GET /a", "200 5"),
        line("GET /a", "304 0"),
        line("GET /b", "404 -"),
        line("POST /a", "200 5"),
        line("GET /c", "200 -"),
        line("PUT /a", "204 -"),
        "cut sho".into(),
    ];
    let trace = parsed(log.concat()).unwrap();
    assert_eq!(trace.summary(), "1 read of 1 key (5 B), and 1 write");
    assert_eq!(
        trace.notes,
        ["skipped 5 lines\n  \
          1: not a request in this format (first at line 7)\n  \
          2: status is not 200 (first at line 2)\n  \
          1: method is not GET, PUT, PATCH or DELETE (first at line 4)\n  \
          1: size is 0 or missing (first at line 5)"]
    );
}

#[test]
fn what_would_be_misread_is_refused_with_its_cause() {
    for (text, cause) in [
        ("1,0,/a,5\n2,0,/b,6\n", "no header row"),
        ("1 17 500\n2 18 600\n", "no header row"),
        ("when;what;how big\n1;/a;5\n2;/b;6\n", "no header row"),
        ("{\"a\":1}\n{\"a\":2}\n", "no known log"),
        ("key,size\n\"/a,5\n/b,6\n", "line 2 opens a quoted cell"),
        ("key,size\n/a,big\n", "size is not plainly"),
        (
            "```\n{\n\"log\": {\n\"a\": [],\n\"b\": []\n",
            "no known log",
        ),
        ("key,size\n", "holds no request"),
        ("\n", "is empty"),
        ("\x01\0\x02\0\0\x03\0\x04\0\x05", "not a text file"),
    ] {
        let error = parsed(text).unwrap_err().to_string();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn host_and_query_tell_objects_apart_and_a_port_does_not_tell_clients_apart() {
    let envoy: fn(&str, &str, u16) -> String = |host, query, port| {
        format!(
            r#"[2026-12-21T06:11:00Z] "GET /a?{query} HTTP/2" 200 - - - "-" 0 5 250 - "-" "-" "-" "{host}" "-" - - - 10.0.0.1:{port} - -"#
        )
    };
    let envoy_json: fn(&str, &str, u16) -> String = |host, query, port| {
        format!(
            r#"{{"authority":"{host}","path":"/a?{query}","response_code":200,"bytes_sent":5,"duration":250,"downstream_remote_address":"[::1]:{port}"}}"#
        )
    };
    let caddy: fn(&str, &str, u16) -> String = |host, query, port| {
        format!(
            r#"{{"request":{{"remote_addr":"10.0.0.1:{port}","host":"{host}","uri":"/a?{query}"}},"status":200,"size":5,"duration":0.25}}"#
        )
    };
    let cloudfront: fn(&str, &str, u16) -> String = |host, query, _| {
        format!(
            "#Fields: c-ip x-host-header cs-uri-stem cs-uri-query sc-status sc-bytes time-taken\nh\t{host}\t/a\t{query}\t200\t5\t0.250"
        )
    };
    for line in [envoy, envoy_json, caddy, cloudfront] {
        let log = [
            line("a", "x", 1),
            line("b", "x", 2),
            line("a", "y", 3),
            line("a", "x", 4),
        ]
        .join("\n");
        let trace = parsed(&log).unwrap();
        assert_eq!(trace.summary(), "4 reads of 3 keys (15 B)", "{log}");
        assert_eq!(
            (trace.clients, trace.requests[0].elapsed.get().as_millis()),
            (1, 250),
            "{log}"
        );
    }
}

#[test]
fn groups_are_directories_or_numbers() {
    let trace = parsed("/a/1?x=/y\n/a/2\n/b/1\n/41\n42\n").unwrap();
    let groups: Vec<u64> = trace.objects.iter().map(|object| object.group).collect();
    assert!(groups[0] == groups[1] && groups[1] != groups[2]);
    assert_eq!(groups[3..], [41, 42]);
}
