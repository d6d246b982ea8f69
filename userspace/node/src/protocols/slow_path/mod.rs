//! The slow path: a thread that runs the services other than IP. XDP does all routing and forwarding
//! before and after it.

mod attachment;
mod outlet;
mod service;

use std::{
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
        unix::net::UnixStream,
    },
    sync::{Arc, Mutex, PoisonError},
    thread::{self, JoinHandle},
    time::Instant,
};

use nix::poll::{PollFd, PollFlags, ppoll};
use orbway_dataplane::SlowSocket;
use orbway_kernel::{Context as _, XdpMode, pin_to, usable_cpus};
use orbway_link::earliest;
use orbway_wire::frame::Headers;
use tracing::warn;
use zerocopy::FromBytes;

use self::{outlet::Shape, service::Service};
use crate::{
    control,
    error::Result,
    protocol::{Context, Protocol, Report},
};

struct State {
    socket: SlowSocket,
    services: Vec<Service>,
    unknown_channel: u64,
}

/// A slow path that runs while this lives.
pub struct SlowPath {
    state: Arc<Mutex<State>>,
    /// The thread ends when this is closed.
    running: Option<(UnixStream, JoinHandle<()>)>,
}

impl Protocol for SlowPath {
    fn start(cx: &mut Context) -> Result<Option<Self>> {
        let Context { config, dataplane, .. } = cx;
        let shape = Shape::of(config);
        let services = config
            .services
            .iter()
            .map(|each| Service::new(each, &config.spec, shape))
            .collect::<Result<_>>()?;
        let Some(socket) = dataplane.slow_socket()? else { return Ok(None) };
        let is_generic = dataplane.ports().values().any(|port| port.mode == XdpMode::Generic);
        let id = config.spec.id.0;
        let state = Arc::new(Mutex::new(State { socket, services, unknown_channel: 0 }));
        let (stop, stopped) = UnixStream::pair().to("make a socket pair")?;
        let shared = Arc::clone(&state);
        let thread = thread::Builder::new().name("slow path".into()).spawn(move || {
            // Generic XDP has a queue for each CPU, so a move to another would reorder frames.
            let pin = |cpus: Vec<usize>| pin_to(cpus[usize::from(id) % cpus.len()]);
            if is_generic && let Err(error) = usable_cpus().and_then(pin) {
                warn!("{error}");
            }
            run(&shared, &stopped);
        });
        Ok(Some(Self { state, running: Some((stop, thread.to("start the slow path")?)) }))
    }

    fn report(&self, report: &mut Report<'_>, _: &Context) {
        let Report::Counters { counters, .. } = report else { return };
        let state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        counters.slow_path = Some(control::SlowPath {
            services: state.services.iter().map(Service::report).collect(),
            unknown_channel: state.unknown_channel,
            overflowed: state.socket.overflowed(),
        });
    }
}

impl Drop for SlowPath {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

fn run(shared: &Mutex<State>, stopped: &UnixStream) {
    loop {
        // The descriptors are copied out, so that the wait holds no lock.
        let (deadline, awaited) =
            shared.lock().unwrap_or_else(PoisonError::into_inner).turn(Instant::now());
        #[allow(unsafe_code)]
        // SAFETY: only this thread closes them, and only in a turn.
        let borrowed = awaited
            .into_iter()
            .map(|(fd, events)| PollFd::new(unsafe { BorrowedFd::borrow_raw(fd) }, events));
        let mut all: Vec<_> =
            [PollFd::new(stopped.as_fd(), PollFlags::POLLIN)].into_iter().chain(borrowed).collect();
        let timeout = deadline.map(|time| time.saturating_duration_since(Instant::now()).into());
        if ppoll(&mut all, timeout, None).is_ok() && all[0].any() == Some(true) {
            return;
        }
    }
}

/// A descriptor, and what to wait for.
type Awaited = (RawFd, PollFlags);

impl State {
    /// Does a bounded amount of all that can be done. Returns until when to wait, and for what.
    fn turn(&mut self, now: Instant) -> (Option<Instant>, Vec<Awaited>) {
        let Self { socket, services, unknown_channel } = self;
        socket.receive(|frame, _| {
            let Ok((headers, field)) = Headers::ref_from_prefix(frame) else { return };
            let channel = headers.primary.channel();
            match services.iter_mut().find(|each| each.channel == channel) {
                Some(service) => service.handle_frame(headers, field),
                None => *unknown_channel += 1,
            }
        });
        let mut awaited = vec![(socket.as_fd().as_raw_fd(), PollFlags::POLLIN)];
        let mut deadline = None;
        for service in services {
            deadline = earliest([deadline, service.turn(socket, &mut awaited, now)]);
        }
        socket.flush();
        (deadline, awaited)
    }
}
