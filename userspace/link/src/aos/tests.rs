use orbway_wire::{
    NodeId,
    frame::{Forwarding, Mode},
};
use proptest::{collection::vec, prelude::*};

use super::*;

/// A packet of about `length` octets, all of them marked with its number.
fn packet(kind: Kind, number: usize, length: usize) -> Vec<u8> {
    let [[high, low], [short_high, short_low]] =
        [length + 7, length].map(|each| (each as u16).to_be_bytes());
    let mut packet = match kind {
        Kind::Ip => vec![0xEA, 0, high, low],
        _ => vec![0, 5, 0xC0, 0, short_high, short_low],
    };
    packet.resize(length + 7, number as u8);
    packet
}

fn receive<'a>(
    receiver: &mut Receiver,
    fields: impl IntoIterator<Item = (usize, &'a Vec<u8>)>,
) -> Vec<Vec<u8>> {
    let mut units = Vec::new();
    let mut forwarding = Forwarding::new(Mode::Label, 0, 0, 1, NodeId(1));
    for (number, field) in fields {
        forwarding.sequence.set(number as u32);
        receiver.take(&forwarding, field, &mut |unit| units.push(unit.to_vec()));
    }
    units
}

/// Sends packets of these lengths, some with a flush after them, and loses some fields.
/// Exactly the packets that had no octet in a lost field must come out.
fn check(
    kind: Kind,
    field_len: usize,
    may_be_short: bool,
    plan: &[(usize, bool)],
    is_lost: impl Fn(usize) -> bool,
) {
    let mut sender = Sender::new(kind, field_len);
    let mut fields = Vec::new();
    let mut expected = Vec::new();
    for (number, &(length, flushes)) in plan.iter().enumerate() {
        let packet = packet(kind, number, length);
        let first = fields.len();
        sender.push(&packet, &mut |field| fields.push(field.to_vec()));
        let touched = first..fields.len() + usize::from(sender.is_waiting());
        expected.extend((!touched.into_iter().any(&is_lost)).then_some(packet));
        if flushes || number + 1 == plan.len() {
            sender.flush(may_be_short, &mut |field| fields.push(field.to_vec()));
        }
    }
    assert!(
        fields
            .iter()
            .all(|field| field.len() == field_len || (may_be_short && field.len() < field_len))
    );
    let mut receiver = Receiver::new(kind, field_len);
    let arrived: Vec<_> =
        fields.iter().enumerate().filter(|&(number, _)| !is_lost(number)).collect();
    assert_eq!(receive(&mut receiver, arrived.iter().copied()), expected);
    let missed = arrived.last().map_or(0, |last| last.0 + 1 - arrived.len());
    let Received { frames_lost, bad_pointers, bad_lengths, .. } = receiver.counts;
    assert_eq!([frames_lost, bad_pointers, bad_lengths], [missed as u64, 0, 0]);
}

#[test]
fn every_split_of_two_packets_survives_every_single_loss() {
    const FIELD: usize = 24;
    for kind in [Kind::Ip, Kind::Packet] {
        for (first, second) in
            (0..2 * FIELD).flat_map(|first| (0..2 * FIELD).map(move |second| (first, second)))
        {
            for (lost, flushes) in (0..7).flat_map(|lost| [(lost, false), (lost, true)]) {
                check(
                    kind,
                    FIELD,
                    false,
                    &[(first, false), (second, flushes), (3, true)],
                    |number| number == lost,
                );
            }
        }
    }
}

#[test]
fn a_bad_pointer_or_length_is_counted_and_skipped() {
    let mut sender = Sender::new(Kind::Packet, 32);
    let packets = [0, 1, 2, 3].map(|number| packet(Kind::Packet, number, 23));
    let mut fields = Vec::new();
    for packet in packets.iter() {
        sender.push(packet, &mut |field| fields.push(field.to_vec()));
    }
    for (offset, value, faults) in [(1, 30, [1, 0]), (2, 0x40, [0, 1]), (7, 24, [1, 0])] {
        let mut damaged = fields.clone();
        let mut receiver = Receiver::new(Kind::Packet, 32);
        damaged[1][offset] = value;
        assert_eq!(
            receive(&mut receiver, damaged.iter().enumerate()),
            [0, 2, 3].map(|index| packets[index].clone())
        );
        assert_eq!([receiver.counts.bad_pointers, receiver.counts.bad_lengths], faults);
    }
}

#[test]
fn input_that_is_not_whole_is_refused_and_none_of_it_is_sent() {
    let cut = [packet(Kind::Packet, 1, 100), vec![0, 5]].concat();
    for (kind, refusal) in
        [(Kind::Packet, Refusal::NotPackets), (Kind::Access, Refusal::NotFields(70))]
    {
        let mut sender = Sender::new(kind, 70);
        let mut sent = 0;
        assert_eq!(sender.push_datagram(&cut, &mut |_| sent += 1), Err(refusal));
        assert_eq!((sent, sender.is_waiting()), (0, false));
        assert_eq!(
            sender.push_stream(&cut, &mut |_| sent += 1).and(sender.end_stream()),
            Err(refusal)
        );
    }
}

fn any_kind() -> impl Strategy<Value = Kind> {
    proptest::sample::select(&[Kind::Ip, Kind::Packet, Kind::Bitstream, Kind::Access][..])
}

proptest! {
    #[test]
    fn a_lost_frame_costs_only_the_packets_in_it(
        is_ip: bool,
        may_be_short: bool,
        field_len in 68..=1990_usize,
        plan in vec((prop_oneof![0..40_usize, 0..2000_usize], proptest::bool::weighted(0.2)), 1..40),
        lost in vec(proptest::bool::weighted(0.15), 64),
    ) {
        check(if is_ip { Kind::Ip } else { Kind::Packet }, field_len, may_be_short, &plan, |number| lost[number % 64]);
    }

    #[test]
    fn a_stream_comes_out_as_it_went_in_however_it_is_cut(
        kind in any_kind(),
        field_len in 68..300_usize,
        lengths in vec(0..400_usize, 1..20),
        cut in 1..500_usize,
    ) {
        let unit = |(number, &length)| if kind == Kind::Access { vec![number as u8; field_len] } else { packet(kind, number, length) };
        let stream: Vec<u8> = lengths.iter().enumerate().flat_map(unit).collect();
        let mut sender = Sender::new(kind, field_len);
        let mut fields = Vec::new();
        for part in stream.chunks(cut) {
            sender.push_stream(part, &mut |field| fields.push(field.to_vec())).unwrap();
            sender.flush(false, &mut |field| fields.push(field.to_vec()));
        }
        prop_assert_eq!(sender.end_stream(), Ok(()));
        prop_assert_eq!(receive(&mut Receiver::new(kind, field_len), fields.iter().enumerate()).concat(), stream);
    }

    #[test]
    fn no_more_comes_out_of_any_fields_than_went_in(
        kind in any_kind(),
        fields in vec(vec(prop_oneof![any::<u8>(), 0..8_u8, Just(0xFF)], 0..80), 0..30),
    ) {
        let units = receive(&mut Receiver::new(kind, 70), fields.iter().enumerate());
        prop_assert!(units.concat().len() <= fields.concat().len());
    }
}
