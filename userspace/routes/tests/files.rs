//! Route files as people and their programs save them.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::io::Write;

use orbway_routes::{Peers, Target, file::Reader};
use orbway_wire::NodeId;
use proptest::prelude::*;

const CLEAN: &str = "10.1.0.0/16,gw-b\n10.2.3.0/24,gw-c\n2001:db8:ab::/48,gw-b\n";

/// The routes in `bytes`, written as [`CLEAN`] is.
fn read_with(default_target: Option<Target>, bytes: &[u8]) -> Result<String, String> {
    let peers = Peers([("gw-b".into(), NodeId(2)), ("gw-c".into(), NodeId(3))].into());
    let reader = Reader { peers, default_target, ..Reader::default() };
    let contents = reader.read(bytes, &|_| Ok(())).map_err(|error| error.to_string())?;
    let line =
        |(prefix, target): (_, Target)| format!("{prefix},{}\n", target.describe(&reader.peers));
    Ok(contents.routes.iter().map(line).collect())
}

fn read(bytes: impl AsRef<[u8]>) -> Result<String, String> {
    read_with(None, bytes.as_ref())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A TABLE_DUMP record (RFC 6396, 4.2) for 10.`net`.0.0/16, from the peer 198.18.0.`peer`.
fn table_dump(net: u8, peer: u8, as_path_length: u8) -> Vec<u8> {
    let as_path = [0xFB, 0xF0].repeat(as_path_length.into());
    let attributes = [
        &[0x40, 1, 1, 0][..],
        &[0x40, 2, 2 + 2 * as_path_length, 2, as_path_length],
        &as_path,
        &[0x40, 3, 4, 198, 18, 0, peer],
    ]
    .concat();
    let entry = [0, 0, 0, 0, 10, net, 0, 0, 16, 1, 0, 0, 0, 0, 198, 18, 0, peer, 0xFB, 0xF0];
    let body = [&entry[..], &[0, attributes.len() as u8], &attributes].concat();
    [&[0, 0, 0, 1, 0, 12, 0, 1, 0, 0, 0, body.len() as u8][..], &body].concat()
}

#[test]
fn every_way_of_typing_a_list_gives_the_clean_routes() {
    let with = |old, new| CLEAN.replace(old, new);
    for text in [
        CLEAN.into(),
        CLEAN.trim_end().into(),
        with("\n", "\r\n"),
        with("\n", "\r"),
        with("\n", "\n\n  \n"),
        with("\n", " # uplink, Zürich\n"),
        with("\n", ",,\n"),
        with(",", "\t"),
        with(",", ";"),
        with(",", " , "),
        with(",", " to "),
        with(",", "\u{A0}"),
        with("gw-b", "\"gw-b\""),
        with("gw-c", "3"),
        with("db8:ab", "DB8:00AB"),
        with("/16", "/255.255.0.0"),
        with("/24", " 255.255.255.0"),
        format!("prefix,node\n{CLEAN}"),
        format!("Routes of December\n\n\"Network\",\"Gateway\"\n{CLEAN}"),
        format!("{CLEAN}{CLEAN}"),
        "node;address;length;note\ngw-b;10.1.0.0;16;\"a; b\"\n3;10.2.3.0;24;\ngw-b;2001:db8:ab::;48;x\n".into(),
        r#"[{"prefix": "10.1.0.0/16", "to": "gw-b"}, {"to": 3, "prefix": "10.2.3.0/24"},
            {"prefix": "2001:db8:ab::/48", "to": "gw-b"}]"#.into(),
    ] {
        let marked = format!("\u{FEFF}{text}");
        let utf16 = |text: &str, octets: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(octets).collect();
        for bytes in [
            text.clone().into_bytes(),
            utf16(&text, u16::to_le_bytes),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            gzip(marked.as_bytes()),
            bzip2(text.as_bytes()),
            marked.into_bytes(),
        ] {
            assert_eq!(read(&bytes).as_deref(), Ok(CLEAN), "{text:?} as {:02x?}", &bytes[..4]);
        }
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line() {
    for (last, cause) in [
        ("10.9.0.1/16,gw-b", "has host bits set"),
        ("10.1.0.0/16,gw-c", "two targets: gw-c here, and gw-b on line 1"),
        ("10.9.0.0,16", "could be a length or a node"),
        ("10.9.0.0/255.0.255.0,gw-b", "255.0.255.0"),
        ("10.9.0.0/33,gw-b", "33"),
        ("010.9.0.0/16,gw-b", "010.9.0.0"),
        ("10.9.0.0/16,gw-b,gw-c", "comes after the target"),
        ("10.9.0.0/16,10.8.0.0/16", "a second prefix"),
        ("10.9.0.0/16,gw-", "unknown node `gw-`"),
        ("10.9.0.0", "seems truncated"),
        ("Total: 3", "is not a route"),
    ] {
        let error = read(format!("{CLEAN}{last}")).unwrap_err();
        assert!(error.starts_with("line 4: ") && error.contains(cause), "{last}: {error}");
    }
}

#[test]
fn a_file_with_an_end_is_refused_wherever_it_is_cut() {
    let json = br#"{"routes": [{"prefix": "10.1.0.0/16", "to": "gw-b"}]}"#.to_vec();
    for whole in [gzip(CLEAN.as_bytes()), bzip2(CLEAN.as_bytes()), json, table_dump(1, 1, 1)] {
        assert!(read(&whole).is_ok());
        for length in 1..whole.len() {
            let result = read(&whole[..length]);
            assert!(result.is_err(), "{length} octets of {whole:02x?}: {result:?}");
        }
    }
}

#[test]
fn the_shortest_as_path_of_a_table_dump_wins_unless_a_target_is_given() {
    let dump = [table_dump(1, 7, 3), table_dump(1, 8, 2), table_dump(2, 7, 5)].concat();
    assert_eq!(read(&dump).unwrap(), "10.1.0.0/16,via 198.18.0.8\n10.2.0.0/16,via 198.18.0.7\n");
    let routes = read_with(Some(Target::Blackhole), &dump).unwrap();
    assert_eq!(routes, "10.1.0.0/16,blackhole\n10.2.0.0/16,blackhole\n");
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_damaged_file_is_refused_or_gives_routes_that_read_back(
        sample in 0..3_usize,
        damage in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4),
    ) {
        let json = br#"[{"dst":"10.1.0.0/16","gateway":"198.18.0.1","metric":7,"flags":[]}]"#;
        let mut bytes = [CLEAN.into(), json.to_vec(), table_dump(1, 7, 3).repeat(2)][sample].clone();
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        match read(&bytes) {
            Ok(routes) => prop_assert_eq!(read(&routes), Ok(routes)),
            Err(error) => prop_assert!(error.starts_with("line ") || error.starts_with("record ")),
        }
    }
}
