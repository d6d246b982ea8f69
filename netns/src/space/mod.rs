//! The process that is a lab's space: it carries the frames, keeps the time, moves the satellites
//! and tells them their flight plans.

mod api;
mod clock;
mod control;
mod emulator;
mod flight;
mod forecast;
mod schedule;

use std::{
    collections::VecDeque,
    fs,
    io::{BufWriter, Write},
    os::unix::{
        fs::PermissionsExt,
        net::{UnixListener, UnixStream},
    },
    path::Path,
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    thread,
    time::Duration,
};

use nix::sys::socket::{MsgFlags, recv};
use orbway_kernel::Context;
use orbway_node::{Error, Result, control::Message};
use orbway_orbit::{Seconds, Sky};
use serde::{Deserialize, Serialize};
use tracing::{info, warn};

pub(crate) use self::schedule::Schedule;
pub use self::{api::*, clock::Pace, forecast::link_plan};
use self::{
    control::Control,
    emulator::{Emulator, Listener},
};
use crate::{Lab, events::Event};

/// How often the links' delays follow the satellites.
const TICK: Duration = Duration::from_millis(100);
const MAX_CLIENTS: usize = 256;
const SCRIPT: &str = "_space.json";

/// What is to happen in a lab.
#[derive(Serialize, Deserialize)]
pub(crate) struct Script {
    pub sky: Option<Sky>,
    pub pace: Pace,
    pub events: Vec<Event>,
    /// If the nodes run OSPF.
    pub schedule: Option<Schedule>,
}

impl Script {
    pub fn save(&self, folder: &Path) -> Result<()> {
        let text = serde_json::to_vec(self).map_err(Error::failed)?;
        Ok(fs::write(folder.join(SCRIPT), text).to("record the scenario")?)
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Server<'a> {
    lab: &'a Lab,
    orbway: &'a Path,
    emulator: &'a Mutex<Emulator>,
    control: Mutex<Control<'a>>,
    /// Those still to come, in order. Whoever moves time on holds it.
    events: Mutex<VecDeque<Event>>,
}

/// Runs a lab's space in the calling thread's namespace, until it is killed.
pub(crate) fn serve(lab: Lab, orbway: &Path) -> Result<()> {
    let text = fs::read(lab.folder.join(SCRIPT)).to("read the scenario")?;
    let Script { sky, pace, mut events, schedule } =
        serde_json::from_slice(&text).map_err(Error::failed)?;
    events.sort_by(|a, b| a.at.0.total_cmp(&b.at.0));
    let (emulator, alarm) = Emulator::new(lab.topology.ports_by_jack(), lab.topology.nodes.len())?;
    let emulator = &Mutex::new(emulator);
    let control = Mutex::new(Control::new(&lab, emulator, sky, pace, schedule)?);
    let server =
        &Server { lab: &lab, orbway, emulator, control, events: Mutex::new(events.into()) };
    let path = socket(&lab.folder);
    let listener = UnixListener::bind(&path).to("listen for the lab's commands")?;
    fs::set_permissions(&path, fs::Permissions::from_mode(0o600))
        .to("close the lab's socket to others")?;
    let clients = &AtomicUsize::new(0);
    thread::scope(|scope| {
        scope.spawn(move || {
            loop {
                thread::sleep(TICK);
                server.tick();
            }
        });
        scope.spawn(move || {
            for stream in listener.incoming().flatten() {
                if clients.load(Relaxed) >= MAX_CLIENTS {
                    continue;
                }
                clients.fetch_add(1, Relaxed);
                scope.spawn(move || {
                    let _ = server.attend(stream);
                    clients.fetch_sub(1, Relaxed);
                });
            }
        });
        if let Err(error) = emulator::run(emulator, alarm) {
            warn!("error: {error}");
        }
        std::process::exit(1)
    })
}

impl Server<'_> {
    fn tick(&self) {
        let mut events = lock(&self.events);
        let now = Some(&lock(&self.control).clock)
            .filter(|clock| clock.has_started())
            .map(|clock| clock.now());
        if let Some(now) = now {
            self.run_until(now, &mut events);
            lock(&self.control).slip();
        }
    }

    /// Flies to `end`, stopping for each event.
    fn run_until(&self, end: Seconds, events: &mut VecDeque<Event>) {
        loop {
            let is_due = events.front().is_some_and(|event| event.at <= end);
            let event = is_due.then(|| events.pop_front()).flatten();
            let stop = event.as_ref().map_or(end, |event| event.at);
            while lock(&self.control).fly(stop) < stop {}
            let Some(Event { at, change }) = event else { return };
            info!("at {} s: {change:?}", at.0);
            if let Err(error) = self.lab.change(&change, self.orbway) {
                warn!("{error}");
            }
        }
    }

    fn advance(&self, by: Seconds) -> Result<()> {
        if !(0.0..=86_400.0).contains(&by.0) {
            return Err(Error::input("the clock moves on by 0 to 86400 seconds at a time"));
        }
        let mut events = lock(&self.events);
        let end = Seconds(lock(&self.control).clock.now().0 + by.0);
        self.run_until(end, &mut events);
        lock(&self.control).set_clock(end, None);
        Ok(())
    }

    fn set_pace(&self, pace: Pace) -> Result<()> {
        let pace = pace.check().map_err(Error::Input)?;
        let mut control = lock(&self.control);
        let now = control.clock.now();
        control.set_clock(now, Some(pace));
        drop(control);
        self.tick();
        Ok(())
    }

    fn attend(&self, mut stream: UnixStream) -> std::io::Result<()> {
        stream.set_read_timeout(Some(Duration::from_secs(30)))?;
        let request = serde_json::from_slice(&Message::read(&mut stream)?.json)?;
        let control = || lock(&self.control);
        let answer = match request {
            Request::JackProgram => {
                Message::answer(lock(self.emulator).space.jack_program().map_err(Error::from))
            }
            Request::Start => {
                control().set_clock(Seconds(0.0), None);
                Message::answer(Ok(()))
            }
            Request::Plan(name) => {
                Message::answer(self.lab.topology.index_of(&name).map(|node| control().plan(node)))
            }
            Request::State => Message::answer(Ok(control().state())),
            Request::Places => Message::answer(Ok(control().places())),
            Request::Links(node) => Message::answer(Ok(control().links(node))),
            Request::ChangeLink(between, change) => {
                Message::answer(control().change_link(&between, change))
            }
            Request::SetFailed(node, failed) => {
                control().set_failed(node, failed);
                Message::answer(Ok(()))
            }
            Request::SetPace(pace) => Message::answer(self.set_pace(pace)),
            Request::Advance(by) => Message::answer(self.advance(by)),
            Request::Tap(Filter::Holding(mark)) => return self.tap(&stream, Vec::new(), mark),
            Request::Tap(Filter::Links(between)) => {
                let ways = control().ways(&between);
                match ways {
                    Ok(links) => return self.tap(&stream, links, Vec::new()),
                    error => Message::answer(error),
                }
            }
        };
        answer.write(&mut stream)
    }

    /// Sends sightings until the client goes.
    fn tap(
        &self,
        stream: &UnixStream,
        links: Vec<control::Way>,
        mark: Vec<u8>,
    ) -> std::io::Result<()> {
        let (sender, sightings) = mpsc::sync_channel(8192);
        let number = fastrand::u64(..);
        lock(self.emulator).listen(number, Some(Listener { links, mark, sender, missed: 0 }));
        let mut out = BufWriter::with_capacity(1 << 16, stream);
        let has_gone = || {
            recv(std::os::fd::AsRawFd::as_raw_fd(stream), &mut [0], MsgFlags::MSG_DONTWAIT) == Ok(0)
        };
        let mut relay = || {
            Message::answer(Ok(())).write(&mut out)?;
            while !has_gone() {
                out.flush()?;
                for (sighting, bulk) in
                    sightings.recv_timeout(TICK).into_iter().chain(sightings.try_iter())
                {
                    Message { bulk, ..Message::answer(Ok(sighting)) }.write(&mut out)?;
                }
            }
            Ok(())
        };
        let result = relay();
        lock(self.emulator).listen(number, None);
        result
    }
}
