//! What the other processes ask of a lab's space, over its socket.

#![allow(missing_docs, reason = "the manual describes every field")]

use std::{
    collections::BTreeSet,
    io,
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    time::Duration,
};

use orbway_dataplane::space::JackProgram;
use orbway_node::{
    Error, Result,
    control::{Client, Message},
};
use orbway_orbit::Seconds;
use orbway_wire::Port;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::Pace;
use crate::{Between, Conditions, LinkChange};

pub(crate) fn socket(folder: &Path) -> PathBuf {
    folder.join("_space.sock")
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    JackProgram,
    Start,
    /// A node's whole flight plan. Its daemon asks as it starts.
    Plan(String),
    State,
    Links(Option<usize>),
    Places,
    ChangeLink(Between, LinkChange),
    SetFailed(usize, bool),
    SetPace(Pace),
    Advance(Seconds),
    Tap(Filter),
}

/// The lab as a whole. Nodes are given by their index.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct State {
    pub time: Seconds,
    pub pace: Pace,
    /// Each sender and receiver between which a link is cut.
    pub cuts: BTreeSet<(usize, usize)>,
    pub failed: BTreeSet<usize>,
    /// The gateways that have no satellite.
    pub unseen: Vec<usize>,
    pub health: Health,
}

/// How well the lab keeps up.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    pub handovers: u64,
    /// The lab's seconds by which its clock had to be held back.
    pub slipped_s: f64,
    pub frames_held: u64,
    /// Those that left over a millisecond late.
    pub frames_late: u64,
    /// Those that came faster than the emulator could take them.
    pub frames_overflowed: u64,
}

/// What became of a frame on a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Fate {
    Delivered,
    /// The link is cut, or one of its nodes has failed.
    Cut,
    Lost,
    QueueFull,
    /// The port has no link now.
    Unconnected,
}

/// Of the frames that the emulator has held, how many it dropped or damaged.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Losses {
    pub cut: u64,
    pub lost: u64,
    pub queue_full: u64,
    pub damaged: u64,
}

/// One direction of a link as it is now.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LinkState {
    pub from: usize,
    pub port: Port,
    pub to: usize,
    pub to_port: Port,
    pub is_cut: bool,
    /// Whether most frames get there and back.
    pub is_sound: bool,
    /// With the delay as it is now.
    pub conditions: Conditions,
    pub losses: Losses,
}

/// Which frames to be told of.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Filter {
    /// Those that these links deliver.
    Links(Between),
    /// Those that hold these octets, on any link.
    Holding(Vec<u8>),
}

/// A frame at the end of a link. Times are nanoseconds of the monotonic clock.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sighting {
    pub from: usize,
    pub port: Port,
    pub to: Option<usize>,
    pub fate: Fate,
    /// The link's delay.
    pub delay: u64,
    pub entered: u64,
    pub left: u64,
    /// How many sightings before this one were dropped, because the reader was too slow.
    pub missed: u64,
}

/// A stream of [`Sighting`]s.
pub struct Tap(io::BufReader<UnixStream>);

impl Tap {
    /// The next one and its frame, unless `timeout` runs out first.
    pub fn next(&mut self, timeout: Duration) -> Result<Option<(Sighting, Vec<u8>)>> {
        let mut read = || {
            self.0.get_ref().set_read_timeout(Some(timeout.max(Duration::from_micros(1))))?;
            io::BufRead::fill_buf(&mut self.0)?;
            // A message that has begun is read to its end.
            self.0.get_ref().set_read_timeout(None)?;
            Message::read(&mut self.0)
        };
        match read() {
            Ok(message) => Ok(Some((message.result()?, message.bulk))),
            Err(error)
                if [io::ErrorKind::WouldBlock, io::ErrorKind::Interrupted]
                    .contains(&error.kind()) =>
            {
                Ok(None)
            }
            Err(_) => Err(Error::failed("the lab has gone down")),
        }
    }
}

/// The way to a lab's space.
pub struct Remote(Client);

impl Remote {
    pub(crate) fn new(folder: &Path) -> Self {
        Self(Client::new(socket(folder)))
    }

    fn exchange(&self, request: &Request) -> Result<(Message, UnixStream)> {
        self.0.exchange(request, Vec::new()).map_err(|error| error.about("the lab's emulator"))
    }

    fn call<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.exchange(request)?.0.result()
    }

    pub(crate) fn jack_program(&self) -> Result<JackProgram> {
        self.call(&Request::JackProgram)
    }

    pub(crate) fn start(&self) -> Result<()> {
        self.call(&Request::Start)
    }

    pub(crate) fn change_link(&self, between: &Between, change: LinkChange) -> Result<()> {
        self.call(&Request::ChangeLink(between.clone(), change))
    }

    pub(crate) fn set_failed(&self, node: usize, failed: bool) -> Result<()> {
        self.call(&Request::SetFailed(node, failed))
    }

    pub fn state(&self) -> Result<State> {
        self.call(&Request::State)
    }

    /// Both directions of every link, or of those of one node.
    pub fn links(&self, node: Option<usize>) -> Result<Vec<LinkState>> {
        self.call(&Request::Links(node))
    }

    /// By node, the latitude and longitude that it is over, if it has a place.
    pub fn places(&self) -> Result<Vec<Option<[f64; 2]>>> {
        self.call(&Request::Places)
    }

    pub fn set_pace(&self, pace: Pace) -> Result<()> {
        self.call(&Request::SetPace(pace))
    }

    /// Moves the clock on. Returns when every handover and event until then has happened.
    pub fn advance(&self, by: Seconds) -> Result<()> {
        self.call(&Request::Advance(by))
    }

    pub fn tap(&self, filter: Filter) -> Result<Tap> {
        let (answer, stream) = self.exchange(&Request::Tap(filter))?;
        answer.result().map(|()| Tap(io::BufReader::new(stream)))
    }
}
