//! The event loop: control requests, kernel events, the trace log and signals.

use std::{future::pending, io, os::fd::AsRawFd, path::Path, time::Duration};

use orbway_dataplane::Tracer;
use orbway_kernel::{Context, Monitor, Namespace, Netlink};
use orbway_routes::RouteSet;
use tokio::{
    io::{Interest, unix::AsyncFd},
    signal::unix::{SignalKind, signal},
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};
use tracing::{info, warn};

use crate::{
    Config, Error, Node, Result,
    control::{
        Client, Message, Request, RoutePart,
        server::{Call, Listener},
    },
    doctor, host,
    routing::{self, Source},
};

/// How often routers that have not answered are asked again.
const SOLICIT_EVERY: Duration = Duration::from_secs(3);
/// How many kernel events are taken before requests get their turn.
const MOST_EVENTS: usize = 4096;

/// The host interface, the routing rules and the interfaces' programs have one owner at a time.
fn lock_namespace() -> Result<Namespace> {
    let namespace = Namespace::current()?;
    match namespace.try_lock()? {
        true => Ok(namespace),
        false => {
            Err(Error::failed("an Orbway daemon is running in this network namespace already"))
        }
    }
}

/// Runs a node in the calling thread's namespace, until SIGTERM, SIGINT or a request to detach.
/// After a signal its programs stay attached and go on forwarding.
pub fn run(config: Config) -> Result<()> {
    doctor::require_privileges()?;
    let _lock = lock_namespace()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.to("start the runtime")?.block_on(serve(config))
}

async fn serve(config: Config) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate()).to("catch SIGTERM")?;
    let mut interrupt = signal(SignalKind::interrupt()).to("catch SIGINT")?;
    // Subscribed before the tables are read, so that no change falls between.
    let monitor = watch(Monitor::open()?)?;
    let listener = Listener::bind(&config.socket, config.group)?;
    let mut node = Node::start(config)?;
    let mut tracer = node.dataplane.tracer()?.map(watch).transpose()?;
    doctor::warn_of_problems(&node.config);
    info!("{} is forwarding on {} ports", node.config.name, node.config.ports.len());

    let (caller, mut calls) = mpsc::channel(1);
    let mut listening = std::pin::pin!(listener.serve(caller));
    let mut solicit = interval(SOLICIT_EVERY);
    solicit.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            () = &mut listening => return Ok(()),
            Some(Call { request, bulk, reply }) = calls.recv() => {
                // A request sees every change that was made in the kernel before it.
                follow_kernel(&mut node, monitor.get_ref());
                let is_last = matches!(request, Request::Detach);
                let sent = reply.send(answer(&mut node, request, &bulk));
                if is_last {
                    let _ = sent.await;
                    return Ok(());
                }
            }
            Ok(mut ready) = monitor.readable() => {
                if follow_kernel(&mut node, monitor.get_ref()) == Backlog::Empty {
                    ready.clear_ready();
                }
            }
            () = flush_trace(tracer.as_mut()) => {}
            _ = solicit.tick(), if node.config.spec.gateway => {
                node.routing.solicit_routers(&node.dataplane);
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    info!("stopping; XDP goes on forwarding until `orbway detach`");
    Ok(())
}

/// Lets the runtime wait until a [`Monitor`] or a [`Tracer`] has something to read.
#[allow(unsafe_code)]
fn watch<T: AsRawFd>(source: T) -> Result<AsyncFd<T>> {
    // SAFETY: both own their descriptor, and keep it open and the same for as long as they live.
    let registered = unsafe { AsyncFd::register_with_interest(source, Interest::READABLE) };
    Ok(registered.to("watch a descriptor")?)
}

async fn flush_trace(tracer: Option<&mut AsyncFd<Tracer>>) {
    let Some(tracer) = tracer else { return pending().await };
    let Ok(mut ready) = tracer.readable_mut().await else { return pending().await };
    ready.clear_ready();
    ready.get_inner_mut().flush();
}

#[derive(PartialEq, Eq)]
enum Backlog {
    Empty,
    More,
}

fn follow_kernel(node: &mut Node, monitor: &Monitor) -> Backlog {
    let (mut events, mut backlog) = (Vec::new(), Backlog::More);
    for _ in 0..MOST_EVENTS {
        if let Err(error) = monitor.read(&mut events) {
            if error.kind() != io::ErrorKind::WouldBlock {
                warn!("cannot read the kernel's events: {error}");
            }
            backlog = Backlog::Empty;
            break;
        }
    }
    let followed = node.follow_kernel(events).and_then(|certain| match certain {
        true => Ok(()),
        false => {
            monitor.discard();
            node.reread_kernel()
        }
    });
    if let Err(error) = followed {
        warn!("the kernel's routes are not followed in full: {error}");
    }
    backlog
}

fn answer(node: &mut Node, request: Request, bulk: &[u8]) -> Message {
    match request {
        Request::Status => Message::answer(Ok(node.status())),
        Request::Add(entry) => Message::answer(node.add(entry)),
        Request::Delete(key) => Message::answer(node.delete(key)),
        Request::Entries => Message::answer(Ok(node.entries())),
        Request::Routes(sources) => routes(node, &sources),
        Request::CheckTargets(targets) => Message::answer(node.check_targets(&targets)),
        Request::Load { replace, dry_run } => {
            let routes = RouteSet::decode(bulk).map_err(Error::input);
            Message::answer(routes.and_then(|routes| node.load(&routes, replace, dry_run)))
        }
        Request::Get(addresses) => Message::answer(node.get(&addresses)),
        Request::Ports => Message::answer(Ok(node.ports())),
        Request::Counters => Message::answer(node.counters()),
        Request::Detach => Message::answer(remove_all(&node.config.socket)),
    }
}

fn routes(node: &Node, sources: &[Source]) -> Message {
    let (mut parts, mut bulk) = (Vec::new(), Vec::new());
    for source in Source::ALL.into_iter().filter(|source| sources.contains(source)) {
        for selected in [true, false] {
            let start = bulk.len();
            node.routing.routes(source, Some(selected)).encode(&mut bulk);
            parts.push(RoutePart { source, selected, length: bulk.len() - start });
        }
    }
    Message { bulk, ..Message::answer(Ok(parts)) }
}

fn remove_all(socket: &Path) -> Result<Vec<String>> {
    let netlink = Netlink::open()?;
    routing::withdraw_from_kernel(&netlink)?;
    let interfaces = orbway_dataplane::detach(&netlink)?;
    host::restore(&netlink, socket)?;
    Ok(interfaces)
}

/// Stops the daemon that listens on `socket`, if any, and leaves the calling thread's namespace as
/// it was before Orbway. The state file stays. Returns the interfaces that had programs.
pub fn detach(socket: &Path) -> Result<Vec<String>> {
    let client = Client { socket: socket.into() };
    if client.is_listening() {
        return client.detach();
    }
    doctor::require_privileges()?;
    let _lock = lock_namespace().map_err(|error| {
        Error::failed(format!("{error}, but not on {}: give its --config", socket.display()))
    })?;
    remove_all(socket)
}
