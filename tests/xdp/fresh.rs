//! The objects that `scripts/test` has just compiled, as against those that are checked in.

use std::{env, fs, path::PathBuf};

use crate::{needs_root, rig::skip};

#[test]
fn the_kernel_accepts_a_fresh_build() {
    needs_root!();
    let Some(folder) = env::var_os("ORBWAY_FRESH_OBJECTS").map(PathBuf::from) else {
        return skip("the objects that scripts/test compiles");
    };
    for name in ["programs.o", "programs-trace.o"] {
        let verified = orbway_dataplane::verify_object(&fs::read(folder.join(name)).unwrap());
        assert!(verified.is_ok(), "{name}: {verified:?}");
    }
}
