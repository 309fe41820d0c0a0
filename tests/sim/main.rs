//! `pannier sim` as its users run it.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

struct Ran {
    ok: bool,
    stdout: String,
    stderr: String,
}

fn command(flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_pannier"));
    command.arg("sim").args(flags.split_whitespace());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    command
}

fn run(command: &mut Command, input: &str) -> Ran {
    let mut child = command.spawn().unwrap();
    // A refusal may come before the input is read.
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    Ran {
        ok: output.status.success(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// The named measures of each result.
fn results<const N: usize>(flags: &str, input: &str, measures: [&str; N]) -> Vec<[f64; N]> {
    let ran = run(command(flags).args(["--format", "json"]), input);
    assert!(ran.ok, "{}", ran.stderr);
    let rows: Vec<Value> = serde_json::from_str(&ran.stdout).unwrap();
    rows.iter()
        .map(|row| measures.map(|measure| row[measure].as_f64().unwrap()))
        .collect()
}

#[test]
fn every_measure_matches_a_replay_by_hand() {
    // a and b fill the cache; c evicts both; the second a is the only hit.
    let trace = "key,size\na,1000\nb,1000\na,1000\nc,2000\nhuge,5000\n";
    let flags = "--trace - --policy lru --capacity 2kB --bandwidth 8kbit --rtt 500ms --format csv";
    assert_eq!(
        run(&mut command(flags), trace).stdout,
        "trace,capacity,policy,hit_ratio,byte_hit_ratio,requests,hits,bytes_requested,bytes_saved,\
         delay_saved_ratio,delay_saved_seconds,mean_download_seconds,evictions,evicting_misses\n\
         stdin,2000,lru,0.200000,0.100000,5,1,10000,1000,0.120000,1.500000,2.200000,2,1\n"
    );
}

#[test]
fn capacities_are_entries_or_shares_of_the_footprint() {
    let found = results(
        "--trace - --policy lru,opt --capacity 3,50%",
        &"1\n2\n3\n4\n".repeat(2),
        ["capacity", "hits"],
    );
    assert_eq!(found, [[3.0, 0.0], [3.0, 3.0], [2.0, 0.0], [2.0, 2.0]]);
}

#[test]
fn clients_share_a_cache_only_when_folded_onto_it() {
    let trace = "client,key\nann,x\nbob,x\ncy,x\n";
    for (caches, hits) in [(1, 2.0), (2, 1.0), (3, 0.0)] {
        let flags = format!("--trace - --policy lru --capacity 9 --clients {caches}");
        assert_eq!(results(&flags, trace, ["hits"]), [[hits]]);
    }
}

#[test]
fn hints_and_reports_each_change_lfu_ss_and_not_lru() {
    let [on, unreported, unhinted] = ["", "--no-reports", "--no-hints"].map(|switch| {
        let flags =
            "--generate zipf:files=300:requests=6000 --clients 4 --policy lfu-ss,lru --capacity 5%";
        results(&format!("{flags} {switch}"), "", ["hits"])
    });
    assert!(on[0] > unhinted[0] && on[0] != unreported[0] && unreported[0] != unhinted[0]);
    assert!(on[1] == unreported[1] && on[1] == unhinted[1]);
}

const ONE_WRITE: &str = "time,op,key,size\n0,r,a,100\n0,r,b,100\n1,w,a,\n2,r,a,100\n12,r,a,100\n";

#[test]
fn a_write_outdates_every_copy() {
    assert_eq!(
        results(
            "--trace - --policy lru --capacity 1kB",
            ONE_WRITE,
            ["requests", "hits"]
        ),
        [[4.0, 1.0]]
    );
}

#[test]
fn each_mode_trades_messages_for_stale_reads() {
    let flags = "--trace - --policy lru --consistency all --mmwp-ttls 10s,10s,10s,10s,10s";
    let measures = [
        "messages",
        "stale_reads",
        "hits_that_waited",
        "bytes_refetched",
        "bytes_downloaded",
    ];
    let validate = [2.0, 0.0, 1.0, 0.0, 300.0];
    let ttl = [1.0, 1.0, 0.0, 0.0, 300.0];
    let mmwp = [2.0, 1.0, 0.0, 100.0, 300.0];
    let batch = [1.0, 1.0, 0.0, 100.0, 300.0];
    assert_eq!(
        results(flags, ONE_WRITE, measures),
        [validate, ttl, mmwp, batch, batch]
    );
    assert_eq!(
        results(&format!("{flags} --no-hints"), ONE_WRITE, measures)[3],
        mmwp
    );
    let tolerant = results(&format!("{flags} --versions-behind 1"), ONE_WRITE, measures);
    assert_eq!(tolerant[3], [1.0, 2.0, 0.0, 0.0, 200.0]);
}

#[test]
fn a_traces_name_and_columns_stay_text_in_every_output() {
    let folder = tempfile::tempdir().unwrap();
    let name = "=<script>&'";
    std::fs::write(
        folder.path().join(format!("{name}.csv")),
        "key,<img src=x>\x1b\na,1\nb,1\na,1\n",
    )
    .unwrap();
    let flags =
        format!("--trace {name}.csv --policy lru,opt --capacity 1,2 --format csv --report r.html");
    let ran = run(command(&flags).current_dir(&folder), "");
    assert!(
        ran.stdout.contains("\n'=<script>&',1,lru,"),
        "{}",
        ran.stdout
    );
    assert!(!ran.stderr.contains('\x1b'));
    let page = std::fs::read_to_string(folder.path().join("r.html")).unwrap();
    assert!(page.contains("=&lt;script&gt;&amp;&#39;") && page.contains("&lt;img src=x&gt;"));
    for unwanted in ["<script", "<img", "href", "url(", "NaN"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
    assert_eq!(
        page.matches("<polyline").count(),
        2 * 3,
        "two policies in three charts"
    );
}

#[test]
fn a_bad_request_names_its_cause() {
    for (flags, cause) in [
        ("--policy lru", "--trace"),
        ("--trace missing.csv", "cannot read the trace missing.csv"),
        ("--trace - --policy lur", "did you mean `lru`"),
        ("--trace - --capacity 10,000", "above 0"),
        ("--trace - --clients 0", "1..=10000"),
        ("--trace - --consistency ttl", "needs a time"),
        (
            "--trace - --consistency mmwp --mmwp-ttls 1s",
            "five durations",
        ),
        ("--trace - --report missing/r.html", "folder does not exist"),
    ] {
        let ran = run(&mut command(flags), "a\nb\n");
        assert!(
            !ran.ok && ran.stdout.is_empty() && ran.stderr.contains(cause),
            "{flags}: {}",
            ran.stderr
        );
    }
}

#[test]
fn a_report_never_overwrites_its_trace() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("t"), "a\n").unwrap();
    assert!(!run(command("--trace t --report ./t").current_dir(&folder), "").ok);
    assert_eq!(
        std::fs::read_to_string(folder.path().join("t")).unwrap(),
        "a\n"
    );
}

#[test]
fn a_closed_pipe_is_no_error() {
    for format in ["table", "csv", "json"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = run(
            command("--trace - --format").arg(format).stdout(writer),
            "a\n",
        );
        assert!(ran.ok, "{}", ran.stderr);
    }
}
