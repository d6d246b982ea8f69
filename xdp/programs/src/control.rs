//! What neighbours tell each other: continuity checks, DCN segments, and frames in link mode.
//!
//! Checks are answered here and not by the daemon, so a link stays up while a daemon is down.

use orbway_wire::{
    DropReason, Mac, Port,
    counters::Bank,
    frame::{Headers, Mode, Oam},
    mailbox::Received,
};
use zerocopy::transmute;

use crate::{
    fecf,
    hop::{self, Hop, Outcome, Stop},
    link,
    maps::{INBOX, setting},
    packet::{Packet, index_of},
    queue,
};

/// Whether the packet is a valid frame in link mode.
#[inline(always)]
pub fn is_link_frame(packet: &mut Packet) -> bool {
    link::has_frame_length(packet.len())
        && packet.view::<Headers>(0).is_ok_and(|headers| {
            headers.control.forwarding.is_plainly(Mode::Link)
                && headers.is_busy_frame(setting!(signature))
        })
}

/// Gives the daemon the frame's DCN segment, if it has one. One that finds no room is sent again.
#[inline(always)]
pub fn collect_segment(headers: &Headers, port: Port) {
    if headers.control.dcn.position != 0 {
        let _ = INBOX.output(Received { field: headers.control.dcn, port: port.index() as u64 }, 0);
    }
}

/// Takes in a frame in link mode.
#[inline(always)]
pub fn receive(hop: &mut Hop) -> Outcome {
    hop.count_control_received();
    fecf::toggle_headers(hop)?;
    let (port, state) = (hop.port, &hop.links.ports[index_of(hop.port)]);
    let headers = hop.packet.view::<Headers>(0)?;
    collect_segment(headers, port);
    let oam = headers.control.oam;
    let function = oam.function & Oam::FUNCTION;
    if function != Oam::CHECK && function != Oam::ANSWER {
        return Err(Stop::CONSUMED);
    }
    state.last_oam.overwrite(Mac(transmute!(oam)).word());
    state.heard.take_number();
    if function == Oam::ANSWER {
        state.answers.take_number();
        return Err(Stop::CONSUMED);
    }
    let node = setting!(node).into();
    headers.control.forwarding.origin = node;
    send(hop, port, Oam { function: Oam::ANSWER, port: port.number(), node, ..oam })
}

/// Sends a frame in link mode, also by a port that is thought to be down.
#[inline(always)]
pub fn send(hop: &mut Hop, port: Port, oam: Oam) -> Outcome {
    queue::join(hop, port, hop.packet.len());
    link::prepare(hop, port)?;
    hop.packet.view::<Headers>(0)?.control.oam = oam;
    fecf::toggle_headers(hop)?;
    hop.count_control_sent(port);
    hop::redirect(hop.output(port))
}

/// Sends a frame that the daemon made, by the port that its destination address names.
#[inline(always)]
pub fn inject(mut packet: Packet) -> Result<u32, DropReason> {
    let headers = *packet.view::<Headers>(0)?;
    let port = link::intended_port(&headers.ethernet);
    let mut hop = Hop::at(packet, Bank::Live, |_| port).ok_or(DropReason::PortDown)?;
    let outcome = send(&mut hop, port, headers.control.oam);
    Ok(hop.redirected(outcome))
}
