//! Comparing the JSON of two versions. The later one may add fields.

use serde_json::Value;

/// Every field of `old` must be in `new`, with the same value.
#[track_caller]
pub fn assert_kept(what: &str, old: &Value, new: &Value) {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            for (key, old) in old {
                let Some(new) = new.get(key) else { panic!("{what} has lost `{key}`, {old}") };
                assert_kept(&format!("{what}.{key}"), old, new);
            }
        }
        (Value::Array(old), Value::Array(new)) if old.len() == new.len() => {
            for (index, (old, new)) in old.iter().zip(new).enumerate() {
                assert_kept(&format!("{what}[{index}]"), old, new);
            }
        }
        _ => assert_eq!(old, new, "{what}"),
    }
}
