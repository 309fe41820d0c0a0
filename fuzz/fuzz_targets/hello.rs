//! A TLS hello means the same whether it arrives whole or in two parts.
#![no_main]

use pannier::tls::{HelloReader, Sniffed};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let whole = HelloReader::default().read(input);
    let mut reader = HelloReader::default();
    if reader.read(&input[..input.len() / 2]) == Sniffed::NeedMore {
        assert_eq!(reader.read(input), whole);
    }
});
