//! A row of namespaces with two ways in, and the time that frames take from each to its end.
//!
//! The difference between the two, over the difference in hops, is the cost of a hop: sending,
//! the first copy and counting are in both. The namespaces have no names and end with this process.

use std::time::{Duration, Instant};

use orbway_dataplane::baseline::Sink;
use orbway_kernel::{IfIndex, Namespace, Netlink, PacketSocket, queue_by_cpu};
use orbway_node::{Error, Result};

use super::{Hop, subject::Subject};
use crate::bench::veth::{connect, feed, namespace};

/// The hops from the two ways in. Two such chains have fewer than 48 XDP programs, which is as many
/// as the kernel calls directly and not through a retpoline.
const CHAINED: [usize; 2] = [18, 2];
/// For a subject that changes the kind of frame: through one hop, and past it.
const SINGLE: [usize; 2] = [1, 0];
/// Three of NAPI's batches, which a veth's ring holds with room to spare.
pub const BURST: usize = 192;
/// After this long, the rest of a burst counts as lost.
const BURST_TIMEOUT: Duration = Duration::from_millis(200);
/// So many bursts in a row may be lost whole.
const MAX_ATTEMPTS: usize = 3;

/// The frames that reached a chain's end, and those that did not.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub delivered: u64,
    pub lost: u64,
}

struct Entrance {
    hops: usize,
    frame: Vec<u8>,
    /// The frames that reach the end for each one sent.
    copies: usize,
    /// By core.
    sockets: Vec<PacketSocket>,
}

pub struct Chain {
    cpus: Vec<usize>,
    entrances: Vec<Entrance>,
    sink: Sink,
    /// By core: hears the last frame of each burst.
    bells: Vec<PacketSocket>,
    /// The hops, then the sink's, then the feeder's.
    namespaces: Vec<Namespace>,
}

impl Chain {
    /// Builds a chain for `subject` that each of `cpus` can drive.
    pub fn build(subject: Subject, cpus: &[usize]) -> Result<Self> {
        let lengths = if subject.chains() { CHAINED } else { SINGLE };
        let hops = lengths[0];
        let namespaces: Vec<Namespace> =
            (0..hops + 2).map(|_| namespace()).collect::<Result<_>>()?;
        let mut chain = Self {
            cpus: cpus.into(),
            entrances: Vec::new(),
            sink: Sink::new()?,
            bells: Vec::new(),
            namespaces,
        };
        let namespaces = &chain.namespaces;
        let feeder = &chain.namespaces[hops + 1];
        // A veth picks its queue by the CPU's number.
        let queues = cpus.last().map_or(1, |last| last + 1);

        let mut inputs = vec![Vec::new(); hops + 1];
        let mut outputs = vec![Vec::new(); hops];
        for hop in (0..hops).flat_map(|hop| std::iter::repeat_n(hop, subject.copies())) {
            let (output, input) = connect(&namespaces[hop], &namespaces[hop + 1], queues)?;
            if cpus.len() > 1 {
                namespaces[hop].run(|| queue_by_cpu(&output.name, cpus))?;
            }
            outputs[hop].push(output);
            inputs[hop + 1].push(input);
        }
        for length in lengths {
            let first = hops - length;
            let (output, input) = connect(feeder, &namespaces[first], queues)?;
            inputs[first].push(input);
            let sockets = feeder.run(|| feed(feeder, &output, cpus))?;
            let copies = if length == 0 { 1 } else { subject.copies() };
            chain.entrances.push(Entrance {
                hops: length,
                frame: subject.frame_at(first),
                copies,
                sockets,
            });
        }
        for hop in 0..hops {
            namespaces[hop].run(|| subject.install(hop, &inputs[hop], &outputs[hop]))?;
        }
        namespaces[hops].run(|| {
            let netlink = Netlink::open()?;
            inputs[hops].iter().try_for_each(|input| chain.sink.program.attach(&netlink, input))
        })?;
        let bell = |_| namespaces[hops].run(|| PacketSocket::listener(IfIndex::ANY));
        chain.bells = cpus.iter().map(bell).collect::<orbway_kernel::Result<_>>()?;
        Ok(chain)
    }

    /// Sends a burst and sleeps until it has arrived, so that no queue overflows and the CPU does
    /// nothing else. Returns the nanoseconds for each frame that came through.
    fn time_burst(&self, entrance: &Entrance, core: usize, tally: &mut Tally) -> Result<f64> {
        // A new veth drops all until the kernel has noticed its carrier, which it does in its own time.
        for _ in 0..MAX_ATTEMPTS {
            if let Some(nanoseconds) = self.try_burst(entrance, core, tally)? {
                return Ok(nanoseconds);
            }
        }
        Err(Error::failed("no frame came through the benchmark's chain"))
    }

    fn try_burst(
        &self,
        entrance: &Entrance,
        core: usize,
        tally: &mut Tally,
    ) -> Result<Option<f64>> {
        let cpu = self.cpus[core];
        let expected = (BURST * entrance.copies) as u64;
        let before = self.sink.delivered(cpu);
        let arrived = || self.sink.delivered(cpu) - before;
        self.sink.pass_at(cpu, before + expected);
        let start = Instant::now();
        entrance.sockets[core].send_copies(&entrance.frame, BURST)?;
        // The other core's bursts ring too.
        while self.bells[core].receive(BURST_TIMEOUT)?.is_some() && arrived() < expected {}
        // On a busy machine, not even the first may have had its turn yet.
        while arrived() == 0 && start.elapsed() < 50 * BURST_TIMEOUT {
            self.bells[core].receive(BURST_TIMEOUT)?;
        }
        let elapsed = start.elapsed();
        let arrived = arrived();
        tally.delivered += arrived;
        tally.lost += expected.saturating_sub(arrived);
        Ok((arrived > 0)
            .then(|| elapsed.as_nanos() as f64 * entrance.copies as f64 / arrived as f64))
    }
}

impl Hop for Chain {
    /// From one burst by each way in.
    fn sample(&self, core: usize, tally: &mut Tally) -> Result<f64> {
        let long = &self.entrances[0];
        let short = &self.entrances[1];
        let difference =
            self.time_burst(long, core, tally)? - self.time_burst(short, core, tally)?;
        Ok(difference / (long.hops - short.hops) as f64)
    }
}

impl Drop for Chain {
    /// The kernel clears a namespace away in the background. Until it has, that would take the
    /// next chain's CPU time and its places among the directly called programs.
    fn drop(&mut self) {
        for namespace in &self.namespaces {
            let _ = namespace.run(|| Netlink::open()?.delete_all_veths());
        }
    }
}
