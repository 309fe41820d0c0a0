//! A hint that is accepted reads back as itself.
#![no_main]

use pannier::hints;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    if let Ok(Some(hint)) = hints::parse(input.split(|&byte| byte == b'\n')) {
        let written = hint.to_string();
        let again = hints::parse([written.as_bytes()].into_iter());
        assert_eq!(again, Ok(Some(hint)));
    }
});
