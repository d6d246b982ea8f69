//! `bench timers`: how late a daemon's timers fire while full tables come and go.

use std::{io::Write, net::TcpStream, path::PathBuf, thread, time::Duration};

use clap::Args;
use orbway_kernel::Context as _;
use orbway_lab::wait_for;
use orbway_node::{Error, Result, routing::Source};
use orbway_routes::{RouteSet, Target};
use serde::Serialize;

use super::{
    connect, link,
    subject::{Kind, Subject},
    table::{Station, Table},
};
use crate::{
    bench::{Machine, rounded},
    context::Context,
    output::{note, table},
};

/// How long a daemon is watched that has nothing to do.
const IDLE_TIME: Duration = Duration::from_secs(3);

#[derive(Args)]
pub struct Options {
    /// Route files with the prefixes to load. Without any, a table is generated
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
}

/// What a daemon does while it is watched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Case {
    /// Nothing, which shows the machine's own share.
    Idle,
    /// The operator loads the table, lists it and empties it.
    Operator,
    /// A peer sends it, and then closes the session.
    Peer,
    /// Both at once.
    Both,
}

#[derive(Serialize)]
struct Figures {
    case: Case,
    fired: u64,
    late: u64,
    mean_ms: f64,
    max_ms: f64,
}

#[derive(Serialize)]
struct Report {
    prefixes: usize,
    cases: Vec<Figures>,
    machine: Machine,
}

/// One table, as the operator and as a peer give it.
struct Workload {
    routes: RouteSet,
    updates: Vec<u8>,
    paths: usize,
}

impl Workload {
    fn run_operator(&self, subject: &Subject) -> Result<()> {
        let client = subject.client();
        client.load(&self.routes, true, false)?;
        client.routes(&[Source::Static])?;
        client.load(&RouteSet::default(), true, false).map(drop)
    }

    fn run_peer(&self, subject: &Subject, mut session: TcpStream) -> Result<()> {
        session.write_all(&self.updates).to("send the table")?;
        wait_for("the table", || {
            let progress = subject.progress()?;
            Ok(progress.paths == self.paths && progress.is_installed)
        })?;
        drop(session);
        wait_for("its withdrawal", || {
            Ok(!subject.client().status()?.routes.contains_key(&Source::Bgp))
        })
    }

    fn measure(&self, case: Case, peer: Station) -> Result<Figures> {
        note(format_args!("watching the timers: {case:?}"));
        let folder = tempfile::tempdir().to("make a temporary folder")?;
        let [near, far] = link(1)?;
        let subject = Subject::start(Kind::OrbwayWithChecks, 1, &near, folder.path())?;
        let session = far.run(|| connect(peer).to("open a BGP session"))?;
        match case {
            Case::Idle => thread::sleep(IDLE_TIME),
            Case::Operator => self.run_operator(&subject)?,
            Case::Peer => self.run_peer(&subject, session)?,
            Case::Both => thread::scope(|scope| {
                let operator = scope.spawn(|| self.run_operator(&subject));
                self.run_peer(&subject, session)?;
                operator.join().map_err(|_| Error::failed("the operator's load ended early"))?
            })?,
        }
        let timers = subject.client().timers()?;
        let milliseconds = |time: Duration| time.as_secs_f64() * 1000.0;
        Ok(Figures {
            case,
            fired: timers.fired,
            late: timers.late,
            mean_ms: rounded(milliseconds(timers.total_lateness) / timers.fired.max(1) as f64),
            max_ms: rounded(milliseconds(timers.max_lateness)),
        })
    }
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let peer = Station::peers(1).next().ok_or_else(|| Error::failed("there is no peer"))?;
    let for_peer = Table::read(&options.files)?;
    let workload = Workload {
        routes: RouteSet::collect(for_peer.prefixes().map(|prefix| (prefix, Target::Blackhole)))
            .map_err(Error::failed)?,
        updates: for_peer.updates(peer)?,
        paths: for_peer.paths_of_a_peer(),
    };
    let cases = [Case::Idle, Case::Operator, Case::Peer, Case::Both]
        .into_iter()
        .map(|case| workload.measure(case, peer));
    let report = Report {
        prefixes: workload.routes.len(),
        cases: cases.collect::<Result<_>>()?,
        machine: Machine::this()?,
    };
    context.print(&report, || {
        let rows = report.cases.iter().map(|Figures { case, fired, late, mean_ms, max_ms }| {
            [
                format!("{case:?}").to_lowercase(),
                fired.to_string(),
                late.to_string(),
                format!("{mean_ms:.2}"),
                format!("{max_ms:.2}"),
            ]
        });
        table(["CASE", ">FIRED", ">OVER 10 MS", ">MEAN MS", ">MAX MS"], rows)
    })
}
