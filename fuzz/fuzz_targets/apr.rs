//! The `apr` target under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    (orbway_fuzz::APR.try_input)(input);
});
