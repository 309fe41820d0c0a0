use std::fs;

use super::*;

const EXAMPLE: &str = include_str!("../../config/pannier.toml");

type Pairs<'a> = &'a [(&'a str, &'a str)];

fn owned(pairs: Pairs<'_>) -> Vec<(String, String)> {
    (pairs.iter().map(|&(k, v)| (k.into(), v.into()))).collect()
}

fn layered(file: &[u8], env: Pairs<'_>, flags: Pairs<'_>) -> Result<Effective, String> {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("my.toml");
    fs::write(&path, file).unwrap();
    let sources = Sources {
        file: Some(path),
        env: owned(env),
        flags: owned(flags),
        memory_limit: None,
    };
    Effective::load(&sources).map_err(|error| error.to_string())
}

fn from_file(toml: &str) -> Settings {
    layered(toml.as_bytes(), &[], &[]).unwrap().settings
}

/// Printed settings, less the comments that name their sources.
fn values(effective: &Effective) -> Vec<String> {
    let value = |line: &str| line.split(" # ").next().unwrap().trim().to_owned();
    effective.to_toml(true).lines().map(value).collect()
}

fn uncommented(example: &str) -> String {
    let is_setting = |rest: &&str| rest.starts_with(|c: char| c.is_alphabetic() || c == '[');
    (example.lines())
        .map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line))
        .flat_map(|line| [line, "\n"])
        .collect()
}

fn url(text: &str) -> Url {
    text.parse().unwrap()
}

#[test]
fn a_malformed_user_is_refused_with_the_forms_that_are_allowed() {
    let load = |key: &str, value: &str| {
        let flags = vec![(key.into(), value.into())];
        Settings::load(&Sources {
            flags,
            ..Sources::default()
        })
    };
    for (key, value) in [
        ("cache.user", "sid"),
        ("cache.user", ""),
        ("cache.user", "[cookie:]"),
        ("rules", r#"[{path="/*", user=["header:a b"]}]"#),
        ("rules", r#"[{path="/*", user=true}]"#),
    ] {
        let error = load(key, value).err().unwrap().to_string();
        assert!(
            error.contains(r#""header:NAME", "cookie:NAME" and "address""#),
            "{error}"
        );
    }
    let nobody = load("cache.user", "[]").unwrap().cache.user;
    assert_eq!(nobody, crate::semantics::Users::By(Vec::new()));
}

#[test]
fn the_example_shows_every_key_with_its_default() {
    let (defaults, _examples) = EXAMPLE.split_once("# ---- Examples").unwrap();
    let toml = uncommented(defaults);
    let same_everywhere = [("cache.data_dir", "/d")];
    let shown = layered(toml.as_bytes(), &[], &same_everywhere).unwrap();
    let built_in = layered(b"", &[], &same_everywhere).unwrap();
    assert_eq!(values(&shown), values(&built_in));
    assert_eq!(shown.to_toml(false).lines().count(), keys::SETTINGS.len());
}

#[test]
fn printed_settings_read_back_the_same() {
    let flags = [("cache.memory", "1234567"), ("link.deadline", "1.5s")];
    let first = layered(uncommented(EXAMPLE).as_bytes(), &[], &flags).unwrap();
    assert_eq!(first.settings.rules.iter().len(), 5);
    assert_eq!(first.settings.default_partition_capacity(), 424 << 20);
    let second = layered(first.to_toml(true).as_bytes(), &[], &[]).unwrap();
    assert_eq!(values(&first), values(&second));
}

#[test]
fn flags_beat_the_environment_which_beats_the_file() {
    let effective = layered(
        b"[cache]\ncapacity = '512MB'\nmemory = 1000\npolicy = 'fifo'",
        &[
            ("PANNIER_CACHE__MEMORY", "512 MiB"),
            ("PANNIER_CACHE__POLICY", "lfu"),
        ],
        &[("cache.policy", "lru")],
    )
    .unwrap();
    let cache = &effective.settings.cache;
    assert_eq!((cache.capacity, cache.memory), (512_000_000, 512 << 20));
    assert_eq!(cache.policy.name(), "lru");
    let printed = effective.to_toml(false);
    let sources = ["my.toml", "(PANNIER_CACHE__MEMORY)", "command line"];
    assert_eq!(printed.lines().count(), sources.len());
    for (line, source) in printed.lines().zip(sources) {
        assert!(line.ends_with(source), "{line}");
    }
}

#[test]
fn lists_are_comma_separated_outside_the_file_and_may_be_empty() {
    let env = [
        ("PANNIER_TLS__INTERCEPT", "A.test, *.b.test,"),
        ("PANNIER_CACHE__COMPARE", ""),
        ("PANNIER_RULES", "[{host = 'a.test', bypass = true}]"),
    ];
    let flags = [("consistency.mmwp_ttls", "5s,4s,3s,2s,500ms")];
    let settings = layered(b"", &env, &flags).unwrap().settings;
    assert_eq!(settings.tls.intercept, ["a.test", "*.b.test"]);
    assert!(settings.cache.compare.is_empty());
    assert_eq!(settings.consistency.mmwp_ttls[4].as_millis(), 500);
    assert!(settings.rules.find(&url("http://a.test/")).unwrap().bypass);
}

#[test]
fn a_list_outside_the_file_may_be_written_as_in_the_file() {
    for (text, hosts) in [
        ("[]", &[][..]),
        (r#"["a.test", '*.b.test']"#, &["a.test", "*.b.test"]),
        ("[a.test:1,b.test:2]", &["a.test:1", "b.test:2"]),
        (r#"["[::1]"]"#, &["[::1]"]),
        ("[::1]", &["[::1]"]),
        ("[::1]:8443,[fd00::*]", &["[::1]:8443", "[fd00::*]"]),
    ] {
        let effective = layered(b"", &[], &[("tls.intercept", text)]).unwrap();
        assert_eq!(effective.settings.tls.intercept, hosts, "{text}");
    }
}

#[test]
fn unrelated_and_empty_variables_do_not_stop_the_start() {
    let env = [
        ("PANNIER_PORT", "tcp://10.0.0.1:3128"),
        ("PANNIER_SERVICE_HOST", "10.0.0.1"),
        ("PANNIER_ADMIN_PORT_9128_TCP", "tcp://10.0.0.1:9128"),
        ("PANNIER_CACHE__CAPACITY", ""),
    ];
    let settings = layered(b"", &env, &[]).unwrap().settings;
    assert_eq!(settings.cache.capacity, 1 << 30);
}

#[test]
fn a_mistake_in_the_file_names_the_file_the_key_and_the_cure() {
    for (toml, key, cure) in [
        ("[cache]\ncapcity = 1", "cache.capcity", "`cache.capacity`"),
        ("[cahce]\nmemory = 1", "cahce.memory", "`cache.memory`"),
        ("capacity = 1", "capacity", "`cache.capacity`"),
        ("cache = 1", "cache", "cache.capacity"),
        ("cache.capacity = 'lots'", "cache.capacity", "lots"),
        ("cache.capacity = 0", "cache.capacity", "more than zero"),
        ("cache.capacity = [1]", "cache.capacity", "not a list"),
        ("cache.policy = 'fiffo'", "cache.policy", "fifo"),
        ("cache.private = 'ture'", "cache.private", "true"),
        ("log.format = 'jsno'", "log.format", "json"),
        ("consistency.mmwp_ttls = ['1s']", "mmwp_ttls", "five"),
        ("tls.intercept = ['https://a/']", "intercept", "no scheme"),
        ("tls.extra_roots = ['no.pem']", "extra_roots", "no.pem"),
        ("upstream.parent = 'https://a.test'", "parent", "http://"),
        ("admin.listen = 3128", "admin.listen", "proxy.listen"),
        ("[partitions.a]", "partitions.a.capacity", "needs a"),
        ("partitions.a.capacity = '2g'", "partitions.a", "raise"),
        ("partitions.default.capacity = 1", "default", "leave"),
        ("[[rule]]\nbypass = true", "rule", "[[rules]]"),
        ("[[rules]]\nbypas = true", "rule 1: bypas", "`bypass`"),
        ("[[rules]]\nname = ''", "rule 1: name", "empty"),
        ("[[rules]]\nhost = ''", "rule 1: host", "not a host"),
        ("[[rules]]\npath = 'a/*'", "rule 1: path", "/a/*"),
        ("[[rules]]\nhost = 'a/b'", "rule 1: host", "no scheme"),
        ("[[rules]]\npartition = 'x'", "rule 1", "[partitions.x]"),
        ("rules = [{bypass=true, lifetime='1s'}]", "rule 1", "bypass"),
        ("'a[99999999999]' = 1", "a[99999999999]", "no such key"),
        ("\n[cache", "line 2", "]"),
    ] {
        let message = layered(toml.as_bytes(), &[], &[]).err().expect(toml);
        for part in ["my.toml", key, cure] {
            assert!(message.contains(part), "{toml}: {message}");
        }
    }
}

#[test]
fn a_mistake_is_reported_from_any_layer_even_if_overridden() {
    let refusal = |file, env, flags| layered(file, env, flags).err().unwrap();
    let message = refusal(b"", &[("PANNIER_CACHE__MEMRY", "1")], &[]);
    assert!(message.contains("PANNIER_CACHE__MEMRY") && message.contains("cache.memory"));
    let message = refusal(b"", &[("PANNIER_CACHE_MEMORY", "1")], &[]);
    assert!(message.contains("PANNIER_CACHE__MEMORY"), "{message}");
    let message = refusal(b"cache.memory = 'x'", &[], &[("cache.memory", "1")]);
    assert!(message.contains("my.toml"), "{message}");
}

#[test]
fn a_policy_that_reads_the_future_is_refused() {
    for key in ["cache.policy", "cache.compare", "partitions.a.policy"] {
        let message = layered(b"", &[], &[(key, "opt")]).err().unwrap();
        assert!(message.contains("pannier sim"), "{message}");
    }
}

#[test]
fn files_are_read_as_windows_saves_them() {
    let text = "\u{feff}# caf\u{e9}\r\n[cache]\r\ncapacity = \"2 MiB\"\r\n";
    let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let files: [Vec<u8>; 3] = [
        text.into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ];
    for file in files {
        let settings = layered(&file, &[], &[]).unwrap().settings;
        assert_eq!(settings.cache.capacity, 2 << 20);
    }
}

#[test]
fn secrets_are_never_printed() {
    let flags = [
        ("access.password", "hunter2"),
        ("upstream.parent", "me:hunter2@proxy.test:8080"),
        (
            "shared.redis",
            "rediss://:hunter2@a.test,rediss://:hunter2@b.test",
        ),
    ];
    let effective = layered(b"", &[], &flags).unwrap();
    assert_eq!(
        effective.settings.access.password.as_ref().unwrap(),
        "hunter2"
    );
    let printed = effective.to_toml(true);
    assert!(printed.contains("proxy.test:8080") && !printed.contains("hunter2"));
    let unquoted = layered(b"access.password = hunter2", &[], &[])
        .err()
        .unwrap();
    assert!(unquoted.contains("line 1") && !unquoted.contains("hunter2"));
}

#[test]
fn the_default_ram_tier_fits_a_small_cgroup() {
    let memory = |limit: u64, flags| {
        let sources = Sources {
            memory_limit: Some(limit << 20),
            flags: owned(flags),
            ..Sources::default()
        };
        Settings::load(&sources).unwrap().cache.memory >> 20
    };
    assert_eq!(memory(64, &[]), 16);
    assert_eq!(memory(4096, &[]), 64);
    assert_eq!(memory(64, &[("cache.memory", "40MiB")]), 40);
}

#[test]
fn a_relative_path_in_the_file_starts_from_the_file() {
    let flags = [("log.access", "access.log")];
    let settings = layered(b"cache.data_dir = 'd'", &[], &flags)
        .unwrap()
        .settings;
    assert!(settings.cache.data_dir.is_absolute() && settings.cache.data_dir.ends_with("d"));
    assert_eq!(settings.log.access, AccessLog::File("access.log".into()));
}

#[test]
fn addresses_are_read_as_people_write_them() {
    for (text, meant) in [
        ("8080", "127.0.0.1:8080"),
        (":8080", "0.0.0.0:8080"),
        ("http://localhost:80/", "127.0.0.1:80"),
        ("[::]:1", "[::]:1"),
    ] {
        assert_eq!(address(text).unwrap().to_string(), meant);
    }
    assert!(address("127.0.0.1").is_err());
}

#[test]
fn the_first_rule_whose_host_and_path_match_applies() {
    let Settings { rules, .. } = from_file(
        "rules = [{host = '*.A.test', path = '/v/*.mp4'}, {host = 'a.test:80'}, {host = '[::1]:81'},
                  {name = 'raw', path = '*?raw=1'}, {path = '/caf\u{e9} 1'}]",
    );
    for (target, name) in [
        ("https://x.a.test/v/1/2.mp4?s=1", Some("rule 1")),
        ("http://x.a.test./v/.mp4?raw=1", Some("rule 1")),
        ("http://xa.test/v/1.mp4", None),
        ("http://a.test/", Some("rule 2")),
        ("http://a.test:81/", None),
        ("http://[::1]:81/", Some("rule 3")),
        ("http://b.test/x?raw=1", Some("raw")),
        ("http://b.test/x-raw=1", None),
        ("http://b.test/caf%C3%A9%201", Some("rule 5")),
    ] {
        let found = rules.find(&url(target)).map(|rule| rule.name.as_str());
        assert_eq!(found, name, "{target}");
    }
}

#[test]
fn ignored_parameters_leave_the_key_and_the_rest_keep_their_order() {
    let Settings { rules, .. } = from_file("[[rules]]\nignore_query = ['sig', 'X-Amz-*']");
    for (query, key) in [
        ("?b=1&sig=x&a=2&X-Amz-Date=3", "?b=1&a=2"),
        ("?s%69g=1&sig", ""),
        ("?signal=1&a=sig", "?signal=1&a=sig"),
    ] {
        let target = url(&format!("http://a/p{query}"));
        let stored = rules.find(&target).unwrap().key(&target);
        assert_eq!(stored.as_str(), format!("http://a/p{key}"));
    }
}
