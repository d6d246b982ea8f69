//! Files of elements and of stations.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use orbway_orbit::{Site, elements, stations};

/// A made-up orbit.
const FIELDS: [(&str, &str); 9] = [
    ("OBJECT_NAME", "TEST 1"),
    ("EPOCH", "2026-04-10T12:00:00"),
    ("MEAN_MOTION", "14.5"),
    ("ECCENTRICITY", "0.001"),
    ("INCLINATION", "86.4"),
    ("RA_OF_ASC_NODE", "100"),
    ("ARG_OF_PERICENTER", "90"),
    ("MEAN_ANOMALY", "270"),
    ("BSTAR", "0"),
];

fn tle() -> String {
    let with_checksum = |line: &str| {
        let sum: u32 = line.chars().map(|c| c.to_digit(10).unwrap_or((c == '-').into())).sum();
        format!("{line}{}\n", sum % 10)
    };
    "0 TEST 1  \n".to_owned()
        + &with_checksum("1 99999U 26001A   26100.50000000  .00000000  00000+0  00000+0 0  999")
        + &with_checksum("2 99999  86.4000 100.0000 0010000  90.0000 270.0000 14.50000000    1")
}

#[test]
fn every_format_gives_the_same_orbit() {
    let joined = |field: fn(&str, &str) -> String, between| {
        FIELDS.map(|(key, value)| field(key, value)).join(between)
    };
    for text in [
        tle(),
        format!("# fetched today\r\n\r\n{}", tle().replace('\n', "\r\n")),
        format!("[{{{}}}]", joined(|key, value| format!("{key:?}: {value:?}"), ",")),
        format!(
            "<omm><body><segment>{}</segment></body></omm>",
            joined(|key, value| format!("<{key}>{value}</{key}>"), "")
        ),
        format!(
            "CCSDS_OMM_VERS = 2.0\n{} [1/ER]",
            joined(|key, value| format!("{key} = {value}"), "\n")
        ),
        format!(
            "{}\n{}",
            joined(|key, _| key.to_lowercase(), ";"),
            joined(|_, value| value.into(), ";")
        ),
    ] {
        let [object] = &elements::parse(&text).unwrap()[..] else { unreachable!("{text}") };
        assert_eq!(object.object_name.as_deref(), Some("TEST 1"), "{text}");
        assert_eq!(object.datetime, elements::parse_time("2026-04-10 12:00:00Z").unwrap());
        assert_eq!(
            [object.mean_motion, object.inclination, object.mean_anomaly],
            [14.5, 86.4, 270.0]
        );
    }
}

#[test]
fn bad_elements_are_refused_with_their_place() {
    for (text, cause) in [
        (tle().replace("86.4", "86.5"), "line 3: "),
        (tle()[..81].into(), "line 2: the file ends within a TLE"),
        (tle() + "TEST 2", "line 4: `TEST 2` has no TLE"),
        ("[{\"EPOCH\": \"2026-04-10T12:00:00\"}]".into(), "object 1: MEAN_MOTION is missing"),
        (String::new(), "no orbital elements"),
    ] {
        let error = elements::parse(&text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn stations_are_read_however_they_are_laid_out() {
    let expected = [("São Paulo".into(), Site::new(-23.55, -46.63, 760.0).unwrap())];
    for text in [
        "São Paulo,-23.55,-46.63,760",
        "3,São Paulo,-23.55,-46.63,760\n\n",
        "Our sites\r\n\r\nLongitude;Name;Latitude (deg);Elevation_m\r\n-46,63;\"São Paulo\";−23,55;760\r\n;;;\r\n",
        "# sites\nid\tcity\tlat\tlng\talt\n1\tSão Paulo\t-23.55°\t-46.63\t760",
    ] {
        assert_eq!(stations::parse(text).as_deref(), Ok(&expected[..]), "{text}");
    }
    for (text, cause) in [
        ("a,1,2\nb,95,2", "line 2: the latitude 95"),
        ("a,1,2\nb,48N,2", "line 2: `48N` is not a number"),
        ("a,1,2\nb,4", "line 2: the longitude is missing"),
        ("name,lat,lon\nb,48,85,2,35", "line 2: it has more cells"),
        ("name,lat,lon", "no station"),
    ] {
        let error = stations::parse(text).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
