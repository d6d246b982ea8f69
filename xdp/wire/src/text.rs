//! Identifiers as people type and read them. Files and flags go through the same checks.

use std::{fmt, ops::RangeInclusive, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::{Label, Mac, NodeId, Port, SessionId};

/// Text that is not the identifier it should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("`{found}` is not {expected}")]
pub struct ParseError {
    found: String,
    expected: &'static str,
}

fn number(text: &str, range: RangeInclusive<u16>) -> Option<u16> {
    let (digits, radix) = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(hex) => (hex, 16),
        None => (text, 10),
    };
    u16::from_str_radix(digits, radix).ok().filter(|value| range.contains(value))
}

/// Reads a number or a string, and parses its text.
struct Spelling<T>(&'static str, std::marker::PhantomData<T>);

impl<T: FromStr<Err = ParseError>> de::Visitor<'_> for Spelling<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }
}

macro_rules! spelling {
    ($type:ty, $expected:literal, $parse:expr, $serialized:expr) => {
        impl FromStr for $type {
            type Err = ParseError;

            fn from_str(text: &str) -> Result<Self, ParseError> {
                $parse(text).ok_or_else(|| ParseError { found: text.into(), expected: $expected })
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any(Spelling($expected, std::marker::PhantomData))
            }
        }

        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                $serialized(*self).serialize(serializer)
            }
        }
    };
}

spelling!(
    NodeId,
    "a node id (1 to 65534)",
    |text| number(text, 1..=0xFFFE).map(NodeId),
    |NodeId(id)| id
);
spelling!(
    Label,
    "a label (0 to 65535, or 0x0000 to 0xFFFF)",
    |text| number(text, 0..=0xFFFF).map(Label),
    |Label(label)| label
);
spelling!(
    SessionId,
    "a session id (0 to 65535)",
    |text| number(text, 0..=0xFFFF).map(SessionId),
    |SessionId(id)| id
);
spelling!(
    Port,
    "a port number (1 to 31)",
    |text| number(text, 1..=31).map(|number| Port::from_bits(number as u8)),
    Port::number
);
spelling!(Mac, "a MAC address (six octets, as in 02:00:00:00:00:01)", mac, |mac: Mac| {
    mac.to_string()
});

fn mac(text: &str) -> Option<Mac> {
    let octets = text.split([':', '-']).map(|octet| u8::from_str_radix(octet, 16).ok());
    octets.collect::<Option<Vec<u8>>>()?.try_into().ok().map(Mac)
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "0x{:04X}", self.0)
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl fmt::Display for Port {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_are_decimal_or_hex() {
        assert_eq!("210".parse(), Ok(Label(0xD2)));
        assert_eq!("0x00D2".parse(), Ok(Label(0xD2)));
        assert_eq!(Label(0xD2).to_string(), "0x00D2");
    }

    #[test]
    fn reserved_numbers_are_refused_with_the_range() {
        assert_eq!(
            "0".parse::<Port>().unwrap_err().to_string(),
            "`0` is not a port number (1 to 31)"
        );
        assert!("32".parse::<Port>().is_err());
        assert!("0xFFFF".parse::<NodeId>().is_err());
        assert!("65536".parse::<Label>().is_err());
    }

    #[test]
    fn macs_round_trip() {
        assert_eq!("02-00-AB-00-00-01".parse::<Mac>().unwrap().to_string(), "02:00:ab:00:00:01");
        assert!("02:00:00:00:01".parse::<Mac>().is_err());
    }
}
