//! The `[classes]` table.

use std::time::Duration;

use orbway_dataplane::Classes;
use orbway_wire::class::DscpSet;
use serde::{Deserialize, Serialize};

/// What the table says. A key that it leaves out keeps its default.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[allow(missing_docs, reason = "the manual describes every key")]
pub struct ClassesSection {
    pub expedited_dscp: Option<Vec<u8>>,
    pub control_dscp: Option<Vec<u8>>,
    pub expedited_percent: Option<f64>,
    pub queue_ms: Option<f64>,
    pub reserved_queue_ms: Option<f64>,
}

impl ClassesSection {
    /// Refuses values that cannot work.
    pub fn check(&self) -> Result<Classes, String> {
        let mut classes = Classes::default();
        if let Some(values) = &self.expedited_dscp {
            classes.expedited = dscps("expedited_dscp", values)?;
        }
        if let Some(values) = &self.control_dscp {
            classes.control = dscps("control_dscp", values)?;
        }
        if let Some(percent) = self.expedited_percent {
            if !(1.0..=100.0).contains(&percent) {
                return Err(format!("`expedited_percent` must be 1 to 100, not {percent}"));
            }
            classes.expedited_share = percent / 100.0;
        }
        if let Some(milliseconds) = self.queue_ms {
            classes.queue = queue("queue_ms", milliseconds)?;
        }
        if let Some(milliseconds) = self.reserved_queue_ms {
            classes.reserved_queue = queue("reserved_queue_ms", milliseconds)?;
        }
        Ok(classes)
    }
}

fn dscps(key: &str, values: &[u8]) -> Result<DscpSet, String> {
    match values.iter().find(|&&value| value > 63) {
        Some(value) => Err(format!(
            "`{key}` takes DSCPs from 0 to 63; if {value} is a whole TOS octet, write {}",
            value >> 2
        )),
        None => Ok(values.iter().copied().collect()),
    }
}

fn queue(key: &str, milliseconds: f64) -> Result<Duration, String> {
    if (0.2..=10_000.0).contains(&milliseconds) {
        Ok(Duration::from_secs_f64(milliseconds / 1000.0))
    } else {
        Err(format!("`{key}` must be 0.2 to 10000, not {milliseconds}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str) -> Result<Classes, String> {
        toml::from_str::<ClassesSection>(text).map_err(|error| error.to_string())?.check()
    }

    #[test]
    fn a_key_changes_its_own_value_and_no_other() {
        assert_eq!(check(""), Ok(Classes::default()));
        let expected = Classes {
            expedited: DscpSet(1 << 34),
            control: DscpSet(0),
            queue: Duration::from_millis(40),
            ..Classes::default()
        };
        assert_eq!(check("expedited_dscp = [34]\ncontrol_dscp = []\nqueue_ms = 40"), Ok(expected));
    }

    #[test]
    fn a_wrong_value_is_named() {
        for (text, message) in [
            ("expedited_dscp = [46, 184]", "if 184 is a whole TOS octet, write 46"),
            ("expedited_percent = 0.3", "`expedited_percent` must be 1 to 100, not 0.3"),
            ("queue_ms = nan", "`queue_ms` must be"),
            ("reserved_queue_ms = -1", "`reserved_queue_ms` must be"),
        ] {
            assert!(check(text).unwrap_err().contains(message), "{text}");
        }
    }
}
