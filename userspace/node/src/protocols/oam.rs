//! Runs the continuity checks on the satellite ports.

use std::time::Instant;

use orbway_dataplane::Dataplane;
use orbway_link::oam::{Continuity, Counts};
use orbway_wire::{Port, frame::Oam};
use tracing::warn;

use crate::{
    control::PortState,
    error::Result,
    ports::Reason,
    protocol::{Context, Event, Protocol, Report},
};

pub struct Checks(Continuity);

impl Protocol for Checks {
    fn start(cx: &mut Context) -> Result<Option<Self>> {
        Ok(cx
            .config
            .oam_interval
            .map(|interval| Self(Continuity::new(interval, cx.dataplane.silent(), cx.now))))
    }

    fn handle_event(&mut self, event: &Event, _: &mut Context) {
        if let Event::LinkEnded { port, .. } = *event {
            self.0.forget(port);
        }
    }

    fn handle_timeout(&mut self, cx: &mut Context) {
        let continuity = &mut self.0;
        if cx.now < continuity.deadline() {
            return;
        }
        let due =
            continuity.poll(cx.now, cx.dataplane.connected(), |port| counts(&cx.dataplane, port));
        let receive_failures = continuity.receive_failures();
        cx.ports.set_checks(&mut cx.dataplane, continuity.silent(), receive_failures);
        let check = |port: Port| Oam {
            function: Oam::CHECK
                | if receive_failures.contains(port) { Oam::REMOTE_DEFECT } else { 0 },
            port: port.number(),
            node: cx.config.spec.id.0.into(),
            interval: (continuity.interval().as_millis() as u16).into(),
        };
        if let Err(error) =
            cx.dataplane.send_link_frames(due.iter().map(|port| (port, check(port))))
        {
            warn!("{error}");
        }
    }

    fn poll_timeout(&self) -> Option<Instant> {
        Some(self.0.deadline())
    }

    fn report(&self, report: &mut Report<'_>, cx: &Context) {
        let Report::Ports(statuses) = report else { return };
        for status in statuses
            .iter_mut()
            .filter(|status| status.state() == PortState::Up && status.reason.is_none())
        {
            let port = status.port;
            if cx.dataplane.connected().contains(port)
                && !self.0.is_confirmed(port, counts(&cx.dataplane, port))
            {
                status.reason = Some(Reason::Unconfirmed.words().into());
            }
        }
    }
}

fn counts(dataplane: &Dataplane, port: Port) -> Counts {
    let heard = dataplane.heard(port);
    Counts { heard: heard.frames, answers: heard.answers }
}
