//! The shortest way through a satellite: a valid label or datagram frame, whose first choice of port is up.
//!
//! It decides as [`ingress`](crate::ingress) does, but keeps no reasons, changes nothing until it
//! is sure, and leaves every other case to that. So little is live at once that it stays in
//! registers, and a hop takes a third fewer instructions.

use orbway_wire::{
    Mac,
    class::Class,
    counters::Bank,
    frame::{Forwarding, Headers, Mode, PrimaryHeader},
    tables::Device,
};
use zerocopy::{network_endian::U16, transmute};

use crate::{
    fecf, hop,
    link::{self, has_frame_length},
    maps::{self, LINKS, TABLES, setting},
    packet::{Packet, opaque, selector_of},
    queue::Queue,
    trace,
};

/// The verdict, if the frame is such a one.
#[inline(always)]
pub fn forward<const HAS_FECF: bool>(mut packet: Packet) -> Option<u32> {
    let (tables, links) = (TABLES.get(0)?, LINKS.get(Bank::Live as u32)?);
    let input = hop::port_of(tables, packet.ingress_ifindex());
    let len = packet.len();
    if !has_frame_length(len) {
        return None;
    }
    let headers = packet.view::<Headers>(0).ok()?;
    let hop_limit = headers.control.forwarding.hop_limit;
    if !headers.is_busy_frame(setting!(signature)) || hop_limit <= 1 {
        return None;
    }
    if headers.control.dcn.position != 0 {
        return None;
    }
    if HAS_FECF && Mac(transmute!(headers.control.oam)).word() != 0 {
        return None;
    }
    let old_primary = HAS_FECF.then_some(headers.primary);
    let forwarding = &mut headers.control.forwarding;
    let selector = selector_of(forwarding);
    let is_best_effort =
        |forwarding: &Forwarding| Class::of_field(forwarding.class()) == Class::BestEffort;
    // A port with a rate takes the frame into its queue here, after which nothing may fail.
    let if_usable = |port, forwarding: &Forwarding| {
        let is_usable = tables.express.get().contains(port)
            || (tables.express_metered.get().contains(port)
                && is_best_effort(forwarding)
                && Queue::of(tables, links, port).joins_short(len));
        is_usable.then_some(port)
    };
    // No table has an entry for a frame that ends here.
    let (output, path) = if forwarding.is_plainly(Mode::Label) {
        let entry = tables.labels[usize::from(selector)].get()?;
        let port = if_usable(entry.port, forwarding)?;
        forwarding.selector.set(entry.label.0);
        (port, Some(entry.path))
    } else if forwarding.is_plainly(Mode::Datagram) && forwarding.detour_hops == 0 {
        (if_usable(tables.destinations[usize::from(selector)].get()?.primary, forwarding)?, None)
    } else {
        return None;
    };
    forwarding.hop_limit = hop_limit - 1;
    link::write_link_fields(headers, tables, links, output);
    if let Some(old_primary) = old_primary {
        let word = |primary: PrimaryHeader| Mac(transmute!(primary)).word();
        // Each octet is an index. The compiler must mask it, whatever it knows of the rest.
        let flipped = opaque((word(old_primary) ^ word(headers.primary)) as usize);
        let [a, b, c, d, e, f] = Mac::from_word(flipped as u64).0;
        let swapped = opaque((selector ^ headers.control.forwarding.selector.get()).into());
        let (high, low) = ((swapped >> 8) as u8, swapped as u8);
        let codes = &tables.fecf;
        let code = codes.of_change::<0>(a)
            ^ codes.of_change::<1>(b)
            ^ codes.of_change::<2>(c)
            ^ codes.of_change::<3>(d)
            ^ codes.of_change::<4>(e)
            ^ codes.of_change::<5>(f)
            ^ codes.of_change::<8>(high)
            ^ codes.of_change::<9>(low)
            ^ codes.of_change::<10>(hop_limit ^ (hop_limit - 1));
        // The frame's length has been checked.
        if let Ok(field) = packet.view::<U16>(fecf::data_end()) {
            *field ^= code;
        }
    }

    if let Some(path) = path {
        maps::count_path(path, len);
    }
    if let Some(counters) = maps::counters(Bank::Live) {
        counters[input.index()].received.count(len);
        counters[output.index()].sent.count(len);
    }
    trace::sent(&packet, output);
    // A port that is up has a device, unless that has just been deleted.
    Some(maps::redirect_or_drop(Device::Output(output)))
}
