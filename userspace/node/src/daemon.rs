//! The event loop: control requests, kernel events, the links' timers, the trace log and signals.

use std::{
    future::{pending, poll_fn},
    io,
    os::fd::AsRawFd,
    path::Path,
    time::{Duration, Instant},
};

use orbway_dataplane::{Inbox, Tracer};
use orbway_kernel::{Context, Monitor, Namespace, Netlink};
use tokio::{
    io::{Interest, unix::AsyncFd},
    runtime::Runtime,
    signal::unix::{Signal, SignalKind, signal},
    sync::mpsc,
    task::{LocalSet, yield_now},
    time::{MissedTickBehavior, interval, sleep_until},
};
use tracing::{Instrument, error, info, info_span, warn};

use crate::{
    Config, Error, Node, Result,
    control::{
        Client, Message, Request,
        server::{Call, Listener},
    },
    doctor, host,
    keepsake::Keepsake,
    plan::Guidance,
    protocols,
    requests::{self, Caller, Outstanding},
    routing,
};

/// How often routers that have not answered are asked again.
const SOLICIT_EVERY: Duration = Duration::from_secs(3);
/// How many kernel events are taken before requests get their turn.
const MOST_EVENTS: usize = 4096;

/// The host interface, the routing rules and the interfaces' programs have one owner at a time.
fn lock_namespace() -> Result<Namespace> {
    let namespace = Namespace::current()?;
    // One that has just answered `detach`, or has been killed, takes a moment to end.
    for _ in 0..300 {
        if namespace.try_lock()? {
            return Ok(namespace);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Err(Error::failed("an Orbway daemon is running in this network namespace already"))
}

fn runtime() -> Result<Runtime> {
    doctor::require_privileges()?;
    Ok(tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .to("start the runtime")?)
}

/// Runs a node in the calling thread's namespace, until SIGTERM, SIGINT or a request to stop or to
/// detach. Unless it was detached, its programs go on forwarding.
pub fn run(config: Config) -> Result<()> {
    run_with(config, |_| Ok(()))
}

/// [`run`], which calls `started` once the node forwards and has its addresses.
pub fn run_with(config: Config, started: impl FnOnce(&Config) -> Result<()>) -> Result<()> {
    runtime()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).to("catch SIGTERM")?;
        let mut interrupt = signal(SignalKind::interrupt()).to("catch SIGINT")?;
        let daemon = Daemon::start(config)?;
        doctor::warn_of_problems(&daemon.node.config);
        started(&daemon.node.config)?;
        tokio::select! {
            () = daemon.serve() => return Ok(()),
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
        info!("stopping; XDP goes on forwarding until `orbway detach`");
        Ok(())
    })
}

/// Runs many nodes on the calling thread, each in its namespace, until all have been told to stop.
/// They share nothing but the thread.
pub fn run_many(nodes: impl IntoIterator<Item = Result<(Namespace, Config)>>) -> Result<()> {
    let (runtime, tasks) = (runtime()?, LocalSet::new());
    let _context = runtime.enter();
    for node in nodes {
        let (namespace, config) = node?;
        let span = info_span!("node", name = config.name);
        let name = config.name.clone();
        namespace.join()?;
        let daemon = span.in_scope(|| Daemon::start(config)).map_err(|error| error.about(name))?;
        let mut serving = Box::pin(daemon.serve().instrument(span));
        tasks.spawn_local(poll_fn(move |context| match namespace.join() {
            Ok(()) => serving.as_mut().poll(context),
            Err(cause) => {
                error!("{cause}");
                std::task::Poll::Ready(())
            }
        }));
    }
    runtime.block_on(tasks);
    Ok(())
}

/// A node that has started, and what it waits on.
struct Daemon {
    node: Node,
    listener: Listener,
    monitor: AsyncFd<Monitor>,
    inbox: AsyncFd<Inbox>,
    tracer: Option<AsyncFd<Tracer>>,
    hangup: Signal,
    _lock: Namespace,
}

fn fetch_plan(config: &Config) -> Guidance {
    let Some(socket) = &config.plan else { return Guidance::default() };
    let answer =
        Client::new(socket).exchange(&serde_json::json!({ "plan": config.name }), Vec::new());
    let guidance = answer.and_then(|(answer, _)| answer.result());
    guidance.inspect_err(|error| warn!("there is no flight plan: {error}")).unwrap_or_default()
}

impl Daemon {
    fn start(config: Config) -> Result<Self> {
        let lock = lock_namespace()?;
        let hangup = signal(SignalKind::hangup()).to("catch SIGHUP")?;
        // Before listening: the planner answers no one while it waits for a node.
        let guidance = fetch_plan(&config);
        // Subscribed before the tables are read, so that no change falls between.
        let monitor = watch(Monitor::open()?)?;
        let listener = Listener::bind(&config.socket, config.group)?;
        let mut node = Node::start(config, guidance)?;
        let tracer = node.dataplane.tracer()?.map(watch).transpose()?;
        let inbox = watch(node.dataplane.inbox()?)?;
        let (name, ports) = (&node.config.name, node.config.ports.len());
        info!("{name} is forwarding on {ports} ports");
        Ok(Self { node, listener, monitor, inbox, tracer, hangup, _lock: lock })
    }

    async fn serve(mut self) {
        let Self { node, listener, monitor, inbox, tracer, hangup, .. } = &mut self;
        let (caller, mut calls) = mpsc::channel(1);
        let mut listening = std::pin::pin!(listener.serve(caller));
        let mut solicit = interval(SOLICIT_EVERY);
        solicit.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut outstanding = Outstanding::default();
        loop {
            let deadline = protocols::run(node, &mut outstanding);
            let is_gateway = node.config.spec.gateway;
            tokio::select! {
                () = &mut listening => return,
                Some(Call { request, bulk, reply }) = calls.recv() => {
                    // A request sees every change that was made in the kernel before it.
                    follow_kernel(node, monitor.get_ref());
                    match request {
                        Request::Stop => return drop(reply.send(Message::answer(Ok(()))).await),
                        Request::Detach => {
                            take_leave(node, inbox.get_mut(), &mut outstanding).await;
                            return drop(reply.send(Message::answer(remove_all(&node.config.socket))).await);
                        }
                        Request::Remote(to, request) => outstanding.ask(node, to, (*request, bulk), reply),
                        _ => requests::serve(node, request, &bulk, Caller::Client(reply)),
                    }
                }
                Ok(mut ready) = monitor.readable() => {
                    if follow_kernel(node, monitor.get_ref()) == Backlog::Empty {
                        ready.clear_ready();
                    }
                }
                Ok(mut ready) = inbox.readable_mut() => {
                    if node.links.receive(ready.get_inner_mut(), &node.dataplane, Instant::now()) {
                        ready.clear_ready();
                    }
                }
                // A peer that never pauses must not keep the runtime from its other sockets.
                () = poll_fn(|context| protocols::poll(node, context)) => yield_now().await,
                _ = hangup.recv() => match node.reload() {
                    Ok(()) => info!("the configuration is reloaded"),
                    Err(error) => warn!("{error}; the old configuration stays"),
                },
                () = wake_at(deadline) => {}
                () = flush_trace(tracer.as_mut()) => {}
                _ = solicit.tick(), if is_gateway => {
                    node.routing.solicit_routers(&node.dataplane);
                }
            }
        }
    }
}

/// Tells the BGP peers and the register that this gateway is going, while its links still work.
async fn take_leave(node: &mut Node, inbox: &mut Inbox, outstanding: &mut Outstanding) {
    let Some(bgp) = &mut node.bgp else { return };
    bgp.speaker.shut_down(Instant::now());
    for _ in 0..100 {
        node.links.receive(inbox, &node.dataplane, Instant::now());
        protocols::run(node, outstanding);
        if node.links.dcn.as_ref().is_none_or(|dcn| dcn.deadline().is_none()) {
            break;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

async fn wake_at(deadline: Option<Instant>) {
    match deadline {
        Some(deadline) if deadline <= Instant::now() => yield_now().await,
        Some(deadline) => sleep_until(deadline.into()).await,
        None => pending().await,
    }
}

/// Lets the runtime wait until `source` has something to read.
#[allow(unsafe_code)]
pub(crate) fn watch<T: AsRawFd>(source: T) -> Result<AsyncFd<T>> {
    // SAFETY: each source here owns its descriptor, and keeps it open and the same while it lives.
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

fn remove_all(socket: &Path) -> Result<Vec<String>> {
    let netlink = Netlink::open()?;
    routing::withdraw_from_kernel(&netlink)?;
    let interfaces = orbway_dataplane::detach(&netlink)?;
    host::restore(&netlink, socket)?;
    let _ = [crate::bgp::journal::path(socket), crate::te::journal::path(socket)]
        .map(std::fs::remove_file);
    let _ = Keepsake::KINDS.map(|kind| std::fs::remove_file(socket.with_extension(kind)));
    Ok(interfaces)
}

/// Stops the daemon that listens on `socket`, if any, and leaves the calling thread's namespace as
/// it was before Orbway. The state file stays. Returns the interfaces that had programs.
pub fn detach(socket: &Path) -> Result<Vec<String>> {
    let client = Client::new(socket);
    if client.is_listening() {
        return client.detach();
    }
    doctor::require_privileges()?;
    let _lock = lock_namespace().map_err(|error| {
        Error::failed(format!("{error}, but not on {}: give its --config", socket.display()))
    })?;
    remove_all(socket)
}
