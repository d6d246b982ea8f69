//! `frame decode`, on real spacecraft's frames.

use std::fs;

use ccsds::framing::{DefaultDerandomizer, Derandomizer, Frame};
use serde_json::{Value, json};

use crate::{needs_data, rig::lab::Lab};

fn decode(lab: &Lab, bytes: &[u8], flags: &str) -> Vec<Value> {
    lab.write("frames", bytes);
    serde_json::from_value(
        lab.orbway(&format!("frame decode frames {flags} --json")).json()["frames"].take(),
    )
    .unwrap()
}

#[test]
fn real_frames_read_as_the_ccsds_crate_reads_them_and_the_bad_ones_are_found() {
    let folder = needs_data!("aos");
    let lab = Lab::new();
    for (name, length, insert_zone, fecf, bad) in [
        ("change5_220", 220, 8, "", &[][..]),
        ("emm_223", 223, 0, "--fecf", &[]),
        ("mars2020_1115", 1115, 0, "--fecf", &[927, 928, 929, 949]),
    ] {
        let bytes = fs::read(folder.join(name).with_extension("aos")).unwrap();
        let flags = format!("--length {length} --insert-zone {insert_zone} {fecf}");
        let frames = decode(&lab, &bytes, &flags);
        let theirs = bytes.chunks(length).map(|frame| Frame::decode(frame.into()).unwrap().header);
        let ours = frames.iter().map(|frame| json!([frame["scid"], frame["vcid"], frame["count"]]));
        assert!(
            ours.eq(theirs.map(|header| json!([header.scid, header.vcid, header.counter]))),
            "{name}"
        );
        let failing = frames.iter().enumerate().filter(|(_, frame)| frame["fecf_ok"] == false);
        assert_eq!(failing.map(|(index, _)| index).collect::<Vec<_>>(), bad);

        // The same as CADUs, with noise first and parity after each.
        let cadu = |frame: &[u8]| {
            [&[0x1A, 0xCF, 0xFC, 0x1D], &DefaultDerandomizer.derandomize(frame)[..], &[0; 32]]
                .concat()
        };
        let cadus: Vec<u8> =
            [1, 2, 3].into_iter().chain(bytes.chunks(length).flat_map(cadu)).collect();
        assert_eq!(decode(&lab, &cadus, &format!("{flags} --cadu --derandomize")), frames);
    }
}

#[test]
fn a_layout_moves_the_fields_and_a_wrong_one_is_named() {
    let lab = Lab::new();
    let frame = [0x6A, 0xC5, 0, 1, 2, 0x63, 9, 9, 7, 0x18, 0x05, 0, 0, 0, 1, 0];
    for (issue, scid, pointer) in [(4, 0xAB, 5), (5, 0x2AB, 0x1805)] {
        let read = decode(
            &lab,
            &frame,
            &format!("--length 16 --header-check --insert-zone 1 --ocf --issue {issue}"),
        )
        .remove(0);
        let fields = ["scid", "vcid", "count", "cycle", "first_header_pointer", "ocf", "fecf_ok"]
            .map(|name| &read[name]);
        assert_eq!(json!(fields), json!([scid, 5, 258, 3, pointer, 256, null]));
    }
    for (flags, cause) in [
        ("", "give the frames' --length"),
        ("--length 10", "ends 6 octets into a frame of 10"),
        ("--length 16 --insert-zone 11", "at least 17"),
        ("--length 16 --cadu", "no frame of this kind"),
    ] {
        lab.orbway(&format!("frame decode frames {flags}")).fails(2, cause);
    }
}
