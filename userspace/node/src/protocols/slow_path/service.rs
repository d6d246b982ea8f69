//! A packet, bitstream or virtual channel access service, between its port and its channel.

use std::time::{Duration, Instant};

use orbway_dataplane::{NodeSpec, SlowSocket};
use orbway_kernel::Context;
use orbway_link::aos::{Kind, Receiver};
use orbway_routes::Target;
use orbway_wire::{
    Mac, Port,
    frame::{Channel, Forwarding, Headers, Mode, PrimaryHeader},
};
use tracing::warn;
use zerocopy::FromZeros;

use super::{
    Awaited,
    attachment::{Attachment, Input},
    outlet::{Outlet, Shape},
};
use crate::{
    config::service,
    control::{Sent, ServiceStatus},
    error::Result,
};

const DEFAULT_MBPS: f64 = 100.0;
/// The most that is read at once from a stream, and of a datagram.
const READ: [usize; 2] = [8 << 10, 1 << 16];

pub struct Service {
    pub channel: Channel,
    kind: Kind,
    attachment: Attachment,
    outlet: Option<Outlet>,
    receiver: Receiver,
    /// What a frame takes at the service's rate, and when those that were sent will have taken it.
    frame_time: Duration,
    idle_at: Instant,
    buffer: Vec<u8>,
    sent: Sent,
}

fn headers(channel: Channel, target: Target, spec: &NodeSpec) -> Option<Headers> {
    let (mode, selector, port) = match target {
        Target::Label { label, port } => (Mode::Label, label.0, port),
        Target::Node(node) => (Mode::Datagram, node.0, Port::HOST),
        _ => return None,
    };
    let mut headers = Headers::new_zeroed();
    headers.ethernet.destination = Mac::from_word(port.number().into());
    headers.ethernet.ether_type.set(spec.ether_type);
    headers.primary = PrimaryHeader::new(0, channel, 0);
    headers.control.forwarding = Forwarding::new(mode, selector, 0, spec.hop_limit, spec.id);
    Some(headers)
}

impl Service {
    pub fn new(service: &service::Service, spec: &NodeSpec, shape: Shape) -> Result<Self> {
        let service::Service { channel, target, ref section } = *service;
        let bits = f64::from(spec.frame_length) * 8.0;
        let address = section.listen.map(|address| format!(" on {address}")).unwrap_or_default();
        Ok(Self {
            channel,
            kind: section.kind,
            attachment: Attachment::open(section)
                .to(format_args!("open the service of channel {}{address}", section.channel))?,
            outlet: target
                .and_then(|target| headers(channel, target, spec))
                .map(|headers| Outlet::new(section.kind, headers, shape)),
            receiver: Receiver::new(section.kind, shape.field_len),
            frame_time: Duration::from_secs_f64(
                bits / section.bandwidth_mbps.unwrap_or(DEFAULT_MBPS) / 1e6,
            ),
            idle_at: Instant::now(),
            buffer: vec![0; READ[usize::from(section.protocol == service::Protocol::Udp)]],
            sent: Sent::default(),
        })
    }

    /// Takes a frame that has ended here.
    pub fn handle_frame(&mut self, headers: &Headers, field: &[u8]) {
        let channel = self.channel.index();
        let gap = self.receiver.take(&headers.control.forwarding, field, &mut |unit| {
            if !self.attachment.deliver(unit) {
                self.sent.undelivered += 1;
                if self.sent.undelivered.is_power_of_two() {
                    warn!(
                        "channel {channel}: nothing takes its data, and {} units are lost",
                        self.sent.undelivered
                    );
                }
            }
        });
        let number = self.receiver.counts.gaps;
        if let Some(gap) = gap
            && (number < 16 || number.is_power_of_two())
        {
            warn!(
                "channel {channel}: gap {number}, after {} octets, in the frames of node {}",
                gap.offset, gap.origin
            );
        }
    }

    /// Reads and writes some, and says what to wait for. Returns until when.
    pub fn turn(
        &mut self,
        socket: &mut SlowSocket,
        awaited: &mut Vec<Awaited>,
        now: Instant,
    ) -> Option<Instant> {
        let is_over = self.attachment.serve();
        let before = self.frames();
        let input = if is_over {
            Some(Input::EndOfStream)
        } else {
            (self.idle_at <= now).then(|| self.attachment.read(&mut self.buffer)).flatten()
        };
        let octets = match input {
            Some(Input::Datagram(bytes) | Input::Stream(bytes)) => bytes.len(),
            _ => 0,
        };
        let outcome = match (input, &mut self.outlet) {
            (Some(input), Some(outlet)) => outlet
                .fill(socket, now, |sender, emit| match input {
                    Input::Datagram(bytes) => sender.push_datagram(bytes, emit),
                    Input::Stream(bytes) => sender.push_stream(bytes, emit),
                    Input::EndOfStream => sender.end_stream(),
                })
                .map_err(|refusal| refusal.to_string()),
            _ if octets > 0 => Err("the service has no path to send by".into()),
            // Nothing more has come in time.
            (_, Some(outlet))
                if self.idle_at <= now && outlet.due.is_some_and(|due| due <= now) =>
            {
                outlet.flush(socket, now);
                Ok(())
            }
            _ => Ok(()),
        };
        match outcome {
            Ok(()) => self.sent.octets_sent += octets as u64,
            Err(cause) => {
                self.sent.refused += 1;
                if self.sent.refused.is_power_of_two() {
                    warn!("channel {}: some input is refused: {cause}", self.channel.index());
                }
                if octets > 0 {
                    self.attachment.hang_up();
                }
            }
        }
        if let frames @ 1.. = self.frames() - before {
            // A little credit makes up for waking late.
            self.idle_at =
                self.idle_at.max(now - Duration::from_millis(1)) + self.frame_time * frames as u32;
        }
        let is_idle = self.idle_at <= now;
        self.attachment.awaited(is_idle, awaited);
        if is_idle {
            self.outlet.as_ref().and_then(|outlet| outlet.due)
        } else {
            Some(self.idle_at)
        }
    }

    fn frames(&self) -> u64 {
        self.outlet.as_ref().map_or(0, |outlet| outlet.frames)
    }

    pub fn report(&self) -> ServiceStatus {
        ServiceStatus {
            channel: self.channel.index() as u8,
            kind: self.kind,
            client: self.attachment.client(),
            sent: Sent {
                frames_sent: self.frames(),
                refused: self.sent.refused + self.attachment.overflowed(),
                ..self.sent
            },
            received: self.receiver.counts.clone(),
        }
    }
}
