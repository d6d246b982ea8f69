//! The channel emulator: it holds each frame for its link's delay.
//!
//! A frame is stamped in the kernel as it is sent, so the time that this thread takes to wake does
//! not count. If a frame is let go late, whatever its receiver sends in response is held that much
//! less. Lateness thus does not add up along a path, while the nodes' own time does count.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    io::{self, Read, Write},
    os::fd::AsFd,
    sync::{Mutex, mpsc::SyncSender},
    time::Duration,
};

use nix::{
    poll::{PollFd, PollFlags, ppoll},
    sys::prctl::set_timerslack,
    time::{ClockId, clock_gettime},
};
use orbway_dataplane::space::Space;
use orbway_kernel::{Context, IfIndex};
use orbway_node::Result;
use orbway_wire::{
    Port,
    entry::Pace,
    ethernet,
    frame::{Headers, Mode},
    space::Tag,
};
use zerocopy::{FromBytes, IntoBytes};

use super::{Fate, Health, Losses, Sighting, lock};
use crate::{Conditions, Jack};

/// The most octets that are held, on all links together.
const MAX_HELD: usize = 512 << 20;
/// A link with a rate queues this many nanoseconds of frames, or 128 frames if that is more.
const QUEUE: u64 = 100_000_000;
/// Frames that fall due within this many nanoseconds share a wake-up.
const MIN_SLEEP: u64 = 100_000;
/// In a nap shorter than this, new frames wait for its end.
const LONG_SLEEP: u64 = 300_000;
const BATCH: usize = 120;

fn now() -> u64 {
    clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(0, |time| Duration::from(time).as_nanos() as u64)
}

/// Where a jack's frames go, and what happens to them.
#[derive(Clone, Copy, Debug, Default)]
pub struct Setting {
    pub to: Option<Jack>,
    pub is_cut: bool,
    pub conditions: Conditions,
}

impl Setting {
    fn delay(&self) -> u64 {
        (self.conditions.delay_ms.unwrap_or(0.0) * 1e6) as u64
    }

    fn is_ideal(&self) -> bool {
        let Conditions { delay_ms, bandwidth_mbps, loss_percent, bit_error_rate } = self.conditions;
        let amounts = [delay_ms, bandwidth_mbps, loss_percent, bit_error_rate];
        !self.is_cut && amounts.into_iter().flatten().all(|amount| amount == 0.0)
    }
}

#[derive(Clone, Copy, Default)]
struct Wire {
    setting: Setting,
    busy_until: u64,
    /// Of the last frame. A link keeps its order even as it shortens.
    last_due: u64,
    losses: Losses,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Held {
    due: u64,
    number: u64,
    from: Jack,
    to: Jack,
    entered: u64,
    /// The frame, behind its tag.
    bytes: Vec<u8>,
}

/// Someone who is told of frames.
pub struct Listener {
    /// The sending and receiving nodes and perhaps the sender's port; or with none, every link.
    pub links: Vec<(usize, usize, Option<Port>)>,
    /// What a frame must hold, if anything.
    pub mark: Vec<u8>,
    pub sender: SyncSender<(Sighting, Vec<u8>)>,
    pub missed: u64,
}

impl Listener {
    fn covers(&self, (from, port): (usize, Port), to: Option<usize>) -> bool {
        let is_it = |link: &(usize, usize, Option<Port>)| {
            (link.0, Some(link.1)) == (from, to) && link.2.is_none_or(|only| only == port)
        };
        self.links.is_empty() || self.links.iter().any(is_it)
    }

    fn wants(&self, sighting: &Sighting, frame: &[u8]) -> bool {
        match self.mark.len() {
            0 => {
                sighting.fate == Fate::Delivered
                    && self.covers((sighting.from, sighting.port), sighting.to)
            }
            length => frame[..frame.len().min(256)].windows(length).any(|part| part == self.mark),
        }
    }
}

pub struct Emulator {
    pub space: Space,
    /// By jack, its node and port.
    ports: Vec<(usize, Port)>,
    wires: Vec<Wire>,
    held: BinaryHeap<Reverse<Held>>,
    held_octets: usize,
    /// When the last batch was sent, from start to end.
    batch: (u64, u64),
    /// By node: the start of the last batch that had a frame for it, and how late that frame was.
    lateness: Vec<(u64, u64)>,
    listeners: Vec<(u64, Listener)>,
    random: fastrand::Rng,
    health: Health,
    alarm: io::PipeWriter,
}

impl Emulator {
    /// An emulator with no links, and what its thread waits on besides frames.
    pub fn new(ports: Vec<(usize, Port)>, nodes: usize) -> Result<(Self, io::PipeReader)> {
        let (bell, alarm) = io::pipe().to("make a pipe")?;
        let emulator = Self {
            space: Space::new(ports.len())?,
            wires: vec![Wire::default(); ports.len()],
            ports,
            held: BinaryHeap::new(),
            held_octets: 0,
            batch: (0, 0),
            lateness: vec![(0, 0); nodes],
            listeners: Vec::new(),
            random: fastrand::Rng::new(),
            health: Health::default(),
            alarm,
        };
        Ok((emulator, bell))
    }

    /// Changes links. Frames that were sent before go as they would have.
    pub fn set(&mut self, settings: impl IntoIterator<Item = (Jack, Setting)>) {
        if self.receive_frames() {
            let _ = self.alarm.write(&[0]);
        }
        for (jack, setting) in settings {
            self.wires[jack.0].setting = setting;
            self.patch(jack);
        }
    }

    /// A link that does nothing to its frames, and that nobody watches, stays in the kernel.
    fn patch(&self, jack: Jack) {
        let setting = self.wires[jack.0].setting;
        let is_watched = |to: &Jack| {
            self.listeners
                .iter()
                .any(|(_, each)| each.covers(self.ports[jack.0], Some(self.ports[to.0].0)))
        };
        let direct = setting.to.filter(|to| setting.is_ideal() && !is_watched(to));
        self.space.patch(jack.interface(), direct.map(Jack::interface));
    }

    pub fn link(&self, jack: Jack) -> (Setting, Losses) {
        (self.wires[jack.0].setting, self.wires[jack.0].losses)
    }

    pub fn health(&self) -> Health {
        Health {
            frames_overflowed: self.health.frames_overflowed + self.space.overflows(),
            ..self.health
        }
    }

    /// Adds, or with `None` removes, the listener that has this number.
    pub fn listen(&mut self, number: u64, listener: Option<Listener>) {
        self.listeners.retain(|each| each.0 != number);
        self.listeners.extend(listener.map(|listener| (number, listener)));
        for jack in 0..self.wires.len() {
            self.patch(Jack(jack));
        }
    }

    fn report(
        &mut self,
        (from, to): (Jack, Option<Jack>),
        fate: Fate,
        (entered, left): (u64, u64),
        bytes: &[u8],
    ) {
        let delay = self.wires[from.0].setting.delay();
        let frame = &bytes[size_of::<Tag>()..];
        let (from, port) = self.ports[from.0];
        let to = to.map(|to| self.ports[to.0].0);
        let sighting = Sighting { from, port, to, fate, delay, entered, left, missed: 0 };
        for (_, listener) in
            self.listeners.iter_mut().filter(|(_, each)| each.wants(&sighting, frame))
        {
            let sent = listener
                .sender
                .try_send((Sighting { missed: listener.missed, ..sighting }, frame.into()));
            listener.missed += u64::from(sent.is_err());
        }
    }

    /// Takes in what has been sent. False if there was nothing.
    fn receive_frames(&mut self) -> bool {
        for count in 0..8192 {
            let mut taken = None;
            if !self.space.take(|tag, frame| taken = Some((tag, [tag.as_bytes(), frame].concat())))
            {
                return count > 0;
            }
            if let Some((tag, bytes)) = taken {
                self.admit(Jack::of(IfIndex(tag.interface.get())), tag.time.get(), bytes);
            }
        }
        true
    }

    fn admit(&mut self, from: Jack, entered: u64, mut bytes: Vec<u8>) {
        let Some(&(node, _)) = self.ports.get(from.0) else { return };
        let (batch, late) = self.lateness[node];
        let is_response = batch == self.batch.0 && (self.batch.0..=self.batch.1).contains(&entered);
        let sent = if is_response { entered - late } else { entered };
        match self.transmit(from, sent, &mut bytes[size_of::<Tag>()..]) {
            Ok(_) if self.held_octets > MAX_HELD => self.health.frames_overflowed += 1,
            Ok((to, due)) => {
                if let Ok((tag, _)) = Tag::mut_from_prefix(&mut bytes) {
                    tag.interface.set(to.interface().0);
                }
                self.held_octets += bytes.len();
                self.health.frames_held += 1;
                self.held.push(Reverse(Held {
                    due,
                    number: self.health.frames_held,
                    from,
                    to,
                    entered,
                    bytes,
                }));
            }
            Err(fate) => {
                self.report((from, self.wires[from.0].setting.to), fate, (entered, entered), &bytes)
            }
        }
    }

    /// Where and when a frame arrives.
    fn transmit(
        &mut self,
        from: Jack,
        mut sent: u64,
        frame: &mut [u8],
    ) -> std::result::Result<(Jack, u64), Fate> {
        let Wire { setting, busy_until, last_due, losses } = &mut self.wires[from.0];
        let to = setting.to.ok_or(Fate::Unconnected)?;
        let dropped = |count: &mut u64, fate| {
            *count += 1;
            Err(fate)
        };
        if setting.is_cut {
            return dropped(&mut losses.cut, Fate::Cut);
        }
        // As on a real link, continuity checks do not queue behind data.
        let check =
            Headers::ref_from_prefix(frame).ok().map(|(headers, _)| headers).filter(|headers| {
                headers.primary.is_aos()
                    && headers.control.forwarding.is_plainly(Mode::Link)
                    && headers.control.oam.function != 0
            });
        let interval_ms = check.map(|headers| u64::from(headers.control.oam.interval.get()));
        if interval_ms.is_none()
            && let Some(mbps) = setting.conditions.bandwidth_mbps
        {
            let time = Pace::of_mbps(mbps).time(frame.len() as u64);
            if *busy_until > sent + QUEUE.max(128 * time) {
                return dropped(&mut losses.queue_full, Fate::QueueFull);
            }
            *busy_until = sent.max(*busy_until) + time;
            sent = *busy_until;
        }
        if setting
            .conditions
            .loss_percent
            .is_some_and(|percent| self.random.f64() * 100.0 < percent)
        {
            return dropped(&mut losses.lost, Fate::Lost);
        }
        if let Some(rate) = setting.conditions.bit_error_rate.filter(|&rate| rate > 0.0) {
            let payload = frame.get_mut(ethernet::HEADER_LEN..).unwrap_or_default();
            losses.damaged += u64::from(flip_bits(payload, rate, &mut self.random));
        }
        if let Some(interval_ms) = interval_ms {
            // They can wait a 256th of their interval, and so share wake-ups.
            return Ok((
                to,
                (sent + setting.delay()).next_multiple_of(1 + interval_ms * 1_000_000 / 256),
            ));
        }
        *last_due = (sent + setting.delay()).max(*last_due);
        Ok((to, *last_due))
    }

    /// The frames to send now.
    fn take_due(&mut self) -> Vec<Vec<u8>> {
        let now = now();
        let mut frames = Vec::new();
        while frames.len() < BATCH && self.held.peek().is_some_and(|first| first.0.due <= now) {
            let Some(Reverse(Held { due, from, to, entered, bytes, .. })) = self.held.pop() else {
                break;
            };
            self.held_octets -= bytes.len();
            self.health.frames_late += u64::from(now - due > 1_000_000);
            self.lateness[self.ports[to.0].0] = (now, now - due);
            self.report((from, Some(to)), Fate::Delivered, (entered, now), &bytes);
            frames.push(bytes);
        }
        self.batch = (now, if frames.is_empty() { now } else { u64::MAX });
        frames
    }
}

/// Flips each bit with the chance `rate`. Says whether any was.
fn flip_bits(octets: &mut [u8], rate: f64, random: &mut fastrand::Rng) -> bool {
    let mut unharmed = || ((1.0 - random.f64()).ln() / (-rate).ln_1p()) as usize;
    let first = unharmed();
    let mut bit = first;
    while let Some(octet) = octets.get_mut(bit / 8) {
        *octet ^= 0x80 >> (bit % 8);
        bit = (bit + 1).saturating_add(unharmed());
    }
    bit != first
}

/// Runs the emulator on the calling thread, for ever.
pub fn run(shared: &Mutex<Emulator>, mut alarm: io::PipeReader) -> Result<()> {
    let (releaser, bell) = {
        let emulator = lock(shared);
        (emulator.space.releaser()?, emulator.space.bell()?)
    };
    set_timerslack(1).to("ask for exact timers")?;
    loop {
        let mut emulator = lock(shared);
        emulator.space.set_asleep(false);
        emulator.batch.1 = emulator.batch.1.min(now());
        emulator.receive_frames();
        let frames = emulator.take_due();
        if !frames.is_empty() {
            drop(emulator);
            if let lost @ 1.. = releaser.send(&frames) {
                lock(shared).health.frames_overflowed += lost as u64;
            }
            continue;
        }
        // The longest nap is a backstop: the kernel reads the flag without a barrier.
        let nap = emulator.held.peek().map_or(u64::MAX, |first| first.0.due.saturating_sub(now()));
        let nap = nap.clamp(MIN_SLEEP, 50_000_000);
        emulator.space.set_asleep(nap >= LONG_SLEEP);
        drop(emulator);
        let mut sources =
            [alarm.as_fd(), bell.as_fd()].map(|source| PollFd::new(source, PollFlags::POLLIN));
        let _ = ppoll(&mut sources, Some(Duration::from_nanos(nap).into()), None);
        if sources[0].any() == Some(true) {
            let _ = alarm.read(&mut [0; 4096]);
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn bits_are_flipped_at_the_given_rate() {
        let mut octets = vec![0_u8; 1 << 20];
        assert!(super::flip_bits(&mut octets, 1e-3, &mut fastrand::Rng::with_seed(1)));
        let flipped: u32 = octets.iter().map(|octet| octet.count_ones()).sum();
        assert!((8000..8800).contains(&flipped), "{flipped}");
    }
}
