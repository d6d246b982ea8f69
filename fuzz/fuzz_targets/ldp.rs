//! The `ldp` target under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    (orbway_fuzz::LDP.try_input)(input);
});
