//! Any file, in any encoding, gives an error or a trace or URL list, and no panic.
#![no_main]

use std::sync::LazyLock;

use tempfile::NamedTempFile;

static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    std::fs::write(FILE.path(), input).unwrap();
    match pannier::sim::read(FILE.path(), &Default::default()) {
        Ok(trace) => assert!(!trace.summary().is_empty()),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
    let _ = pannier::text::urls(FILE.path());
});
