//! Many flows at once, steady and in bursts.
//!
//! Traffic comes in rounds. In each, every flow sends one datagram and one flow adds a burst. The
//! next round starts when all have arrived, so no queue can overflow however busy the machine is.

use std::{
    sync::mpsc::{self, Receiver, TrySendError},
    thread,
    time::Duration,
};

use crate::flow::{
    Flow, Order,
    Size::{self, Full, Medium, Small},
};

/// Lets the links fall idle between rounds.
const PAUSE: Duration = Duration::from_micros(500);
const MAX_CYCLES: usize = 10_000;
const IMIX: [Size; 12] =
    [Small, Small, Medium, Small, Full, Small, Medium, Medium, Small, Small, Medium, Small];

#[derive(Clone, Copy)]
enum Burst {
    /// More small packets than one frame holds.
    Small,
    /// Packets that each nearly fill a frame.
    Full,
    /// Sizes in turn, so that a packet often finds a frame partly full.
    Mixed,
}

impl Burst {
    const ALL: [Self; 3] = [Self::Small, Self::Full, Self::Mixed];

    fn send(self, flow: &mut Flow) {
        match self {
            Self::Small => flow.send_batch(Small, 60),
            Self::Full => flow.send_batch(Full, 12),
            Self::Mixed => {
                for size in IMIX {
                    flow.send(size);
                }
                flow.send_batch(Medium, 7);
                flow.send_batch(Small, 9);
                flow.send(Full);
            }
        }
    }
}

pub struct Traffic {
    pub flows: Vec<Flow>,
    pub order: Order,
}

/// What work under traffic can wait for.
pub struct Progress(Receiver<()>);

impl Progress {
    /// Waits for a whole cycle that starts after this call.
    pub fn await_cycle(&self) {
        // The first report is of the cycle that is under way.
        for _ in 0..2 {
            assert!(self.0.recv().is_ok(), "the traffic has failed");
        }
    }
}

impl Traffic {
    /// Enough rounds for every flow to send every kind of burst.
    fn cycle(&mut self) {
        for burst in Burst::ALL {
            for bursting in 0..self.flows.len() {
                for (index, flow) in self.flows.iter_mut().enumerate() {
                    flow.send(IMIX[(bursting + index) % IMIX.len()]);
                    if index == bursting {
                        burst.send(flow);
                    }
                }
                for flow in &mut self.flows {
                    flow.receive(self.order);
                }
                thread::sleep(PAUSE);
            }
        }
    }

    /// Sends some cycles, which must arrive.
    pub fn check(&mut self) {
        self.during(Progress::await_cycle);
    }

    /// Does `work` under traffic, which starts before it and ends after it.
    pub fn during(&mut self, work: impl FnOnce(&Progress)) {
        let (reporter, reports) = mpsc::sync_channel(0);
        thread::scope(|scope| {
            scope.spawn(move || {
                // Only the packets of one CPU have an order.
                orbway_kernel::pin_to(orbway_kernel::usable_cpus().unwrap()[0]).unwrap();
                for _ in 0..MAX_CYCLES {
                    self.cycle();
                    if let Err(TrySendError::Disconnected(())) = reporter.try_send(()) {
                        return;
                    }
                }
                panic!("the work has outlasted the traffic");
            });
            let progress = Progress(reports);
            progress.await_cycle();
            work(&progress);
            progress.await_cycle();
        });
    }

    /// As [`Self::during`], but meanwhile the datagrams that cross `gateway` may be lost. None may
    /// be damaged or come twice.
    pub fn during_outage(&mut self, gateway: &str, work: impl FnOnce(&Progress)) {
        for flow in &mut self.flows {
            flow.begin_outage(gateway);
        }
        self.during(work);
        for flow in &mut self.flows {
            flow.end_outage();
        }
    }
}
