//! The `plan_file` target under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    (orbway_fuzz::PLAN_FILE.try_input)(input);
});
