//! DPDK's `testpmd`, forwarding between two veths by its AF_XDP driver.
//!
//! It polls, so its CPU time says what a frame costs only while it never finds its ring empty, and
//! one sender cannot keep it so. Therefore it is stopped while its ring is filled, and timed while
//! it empties the ring. What the kernel spent on filling the ring is added, as it is part of every
//! other subject's hop.

use std::{
    fs::{self, File},
    hint,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use nix::sys::{
    signal::{Signal, kill},
    wait::{Id, WaitPidFlag, WaitStatus, waitid},
};
use orbway_dataplane::baseline::Sink;
use orbway_kernel::{Context, Interface, Namespace, Netlink, PacketSocket};
use orbway_lab::{find_program, wait_for};
use orbway_node::{Error, Result};
use tempfile::TempDir;

use super::{
    Hop,
    chain::{BURST, Tally},
    subject::Subject,
};
use crate::bench::{
    tasks::{Tasks, pid_of},
    trial::Background,
    veth::{self, connect, feed},
};

/// The bursts of one sample. The driver's ring holds 2,048 frames.
const BURSTS: usize = 8;
/// After this long without an arrival, the rest count as lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(200);
/// Between looks at the sink's counter, each of which takes its cache line from testpmd's core.
const WATCH_INTERVAL: Duration = Duration::from_micros(20);
/// How often a sample is tried. A busy machine can keep the watching thread from seeing it.
const MAX_ATTEMPTS: usize = 100;

/// A way in for frames, and the interface that they arrive at.
struct Entrance {
    socket: PacketSocket,
    interface: Interface,
}

impl Entrance {
    fn new(feeder: &Namespace, to: &Namespace, cpu: usize) -> Result<Self> {
        let (output, interface) = connect(feeder, to, 1)?;
        let socket = feeder.run(|| feed(feeder, &output, &[cpu]))?.remove(0);
        Ok(Self { socket, interface })
    }
}

/// The sink's count at some moment.
#[derive(Clone, Copy)]
struct Reading {
    time: Instant,
    count: u64,
}

pub struct Testpmd {
    process: Background,
    /// The one that it polls on.
    cpu: usize,
    frame: Vec<u8>,
    through: Entrance,
    /// Straight to the sink.
    past: Entrance,
    sink: Sink,
    receivers: Tasks,
    feeder: Namespace,
    hop: Namespace,
    end: Namespace,
    folder: TempDir,
}

impl Testpmd {
    /// Starts it on the second of `cpus`, to be fed from the first.
    pub fn start(cpus: &[usize]) -> Result<Self> {
        let program = find_program("dpdk-testpmd", "dpdk-dev librte-net-af-xdp23")?;
        let &[sending_cpu, cpu] = cpus else { return Err(Error::failed("this needs two cores")) };
        let feeder = veth::namespace()?;
        let hop = veth::namespace()?;
        let end = veth::namespace()?;
        let through = Entrance::new(&feeder, &hop, sending_cpu)?;
        let past = Entrance::new(&feeder, &end, sending_cpu)?;
        let (output, last) = connect(&hop, &end, 1)?;
        let sink = Sink::new()?;
        for interface in [&last, &past.interface] {
            end.run(|| sink.program.attach(&Netlink::open()?, interface))?;
        }

        let folder = tempfile::tempdir().to("make a temporary folder")?;
        let log = File::create(folder.path().join("log")).to("open a log")?;
        let arguments = format!(
            "--lcores 0@{cpu},1@{cpu} --no-huge -m 512 --no-pci --no-telemetry --no-shconf \
             --vdev net_af_xdp0,iface={} --vdev net_af_xdp1,iface={} \
             -- --forward-mode=io --total-num-mbufs=16384 --stats-period=100",
            through.interface.name, output.name
        );
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        // Without these, DPDK leaves files in /run, and libxdp pins its programs in bpffs.
        command.env("RUNTIME_DIRECTORY", folder.path()).env("LIBXDP_SKIP_DISPATCHER", "1");
        let mut testpmd = Self {
            process: Background(hop.run(|| command.spawn().to("start testpmd"))?),
            cpu,
            frame: Subject::Testpmd.frame(),
            through,
            past,
            sink,
            receivers: Tasks::receiving(sending_cpu)?,
            feeder,
            hop,
            end,
            folder,
        };
        testpmd.await_forwarding()?;
        testpmd.pause()?;
        Ok(testpmd)
    }

    fn await_forwarding(&mut self) -> Result<()> {
        wait_for("testpmd", || {
            if self.process.0.try_wait().to("watch testpmd")?.is_some() {
                let log = fs::read_to_string(self.folder.path().join("log")).unwrap_or_default();
                let cause = log.lines().last().unwrap_or_default().trim();
                return Err(Error::failed(format!("it did not start: {cause}")));
            }
            let has_forwarded = self.sink.delivered(self.cpu) > 0;
            if !has_forwarded {
                self.through.socket.send(&self.frame)?;
            }
            Ok(has_forwarded)
        })?;
        // The other probes must not count in a sample.
        self.watch(u64::MAX);
        Ok(())
    }

    fn pause(&self) -> Result<()> {
        let pid = pid_of(&self.process.0);
        kill(pid, Signal::SIGSTOP).to("stop testpmd")?;
        let flags = WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT;
        match waitid(Id::Pid(pid), flags).to("wait for testpmd")? {
            WaitStatus::Stopped(..) => Ok(()),
            _ => Err(Error::failed("testpmd has ended")),
        }
    }

    /// Sends a sample's frames by `entrance`, which leads into `namespace`. Returns the kernel's
    /// nanoseconds of CPU for each, the sending apart.
    fn time_receiving(&self, entrance: &Entrance, namespace: &Namespace) -> Result<f64> {
        let arrived = || Result::Ok(veth::received(namespace, &entrance.interface)?.packets);
        let mut expected = arrived()?;
        let before = self.receivers.cpu_time()?;
        for _ in 0..BURSTS {
            expected += entrance.socket.send_copies(&self.frame, BURST)? as u64;
            let start = Instant::now();
            while arrived()? < expected && start.elapsed() < LOSS_TIMEOUT {
                thread::sleep(Duration::from_micros(300));
            }
        }
        Ok((self.receivers.cpu_time()? - before).as_nanos() as f64 / (BURSTS * BURST) as f64)
    }

    /// Watches the sink until its count is `expected` or stops rising. Returns the nanoseconds for
    /// each frame between the first and the last look that found testpmd at work.
    fn watch(&self, expected: u64) -> Option<f64> {
        let read = || Reading { count: self.sink.delivered(self.cpu), time: Instant::now() };
        let mut first = None;
        let mut last = read();
        loop {
            let now = read();
            if now.count >= expected || now.time - last.time > LOSS_TIMEOUT {
                break;
            }
            if now.count > last.count {
                first.get_or_insert(now);
                last = now;
            }
            while now.time.elapsed() < WATCH_INTERVAL {
                hint::spin_loop();
            }
        }
        let first = first?;
        let frames = last.count - first.count;
        (frames >= BURST as u64).then(|| (last.time - first.time).as_nanos() as f64 / frames as f64)
    }
}

impl Hop for Testpmd {
    fn sample(&self, _core: usize, tally: &mut Tally) -> Result<f64> {
        let sent = (BURSTS * BURST) as u64;
        for _ in 0..MAX_ATTEMPTS {
            // The feeder's and the sink's work, which the other two times hold between them.
            let harness = self.time_receiving(&self.past, &self.end)?;
            let before = self.sink.delivered(self.cpu);
            let filling = self.time_receiving(&self.through, &self.hop)?;
            kill(pid_of(&self.process.0), Signal::SIGCONT).to("continue testpmd")?;
            let emptying = self.watch(before + sent);
            self.pause()?;
            let arrived = self.sink.delivered(self.cpu) - before;
            tally.delivered += arrived;
            tally.lost += sent.saturating_sub(arrived);
            if let Some(emptying) = emptying {
                return Ok(filling * sent as f64 / arrived as f64 + emptying - harness);
            }
        }
        Err(Error::failed("testpmd was never seen at work"))
    }
}

impl Drop for Testpmd {
    /// As for a chain, nothing may be left for the kernel to clear away during the next measurement.
    fn drop(&mut self) {
        for namespace in [&self.feeder, &self.hop] {
            let _ = namespace.run(|| Netlink::open()?.delete_all_veths());
        }
    }
}
