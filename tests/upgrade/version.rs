//! The two builds of `orbway`, and how a node changes from one to the other.

use std::{env, fs, path::PathBuf};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use serde_json::Value;

use crate::rig::{
    eventually,
    lab::{Lab, ORBWAY, Run},
};

#[derive(Clone, Copy, PartialEq, Debug)]
pub enum Version {
    /// The release.
    Old,
    /// This tree.
    New,
}

fn path_from_script(variable: &str) -> PathBuf {
    let Some(path) = env::var_os(variable) else {
        panic!("{variable} is not set: run scripts/test-upgrade")
    };
    fs::canonicalize(path).unwrap()
}

/// The release's source tree.
pub fn old_source() -> PathBuf {
    path_from_script("ORBWAY_RELEASED_SOURCE")
}

impl Version {
    fn binary(self) -> PathBuf {
        match self {
            Self::Old => path_from_script("ORBWAY_RELEASED"),
            Self::New => fs::canonicalize(ORBWAY).unwrap(),
        }
    }

    pub fn run(self, lab: &Lab, arguments: &str) -> Run {
        Run::of(&mut lab.command_of(&self.binary(), arguments))
    }

    /// The JSON that a command prints about a node.
    #[track_caller]
    pub fn ask(self, lab: &Lab, node: &str, arguments: &str) -> Value {
        self.run(lab, &format!("--node {node} {arguments} --json")).json()
    }

    /// Starts this version's daemon on a node that has none.
    #[track_caller]
    pub fn start(self, lab: &Lab, node: &str) {
        self.run(lab, &format!("lab node {node} start")).ok();
        assert_eq!(binary_of(daemon(lab, node)), Some(self.binary()), "the daemon of {node}");
    }
}

/// A lab that the release builds, and whose commands the release runs.
#[track_caller]
pub fn old_lab(scenario: &str, flags: &str) -> Lab {
    let mut lab = Lab::new();
    lab.binary = Version::Old.binary();
    lab.write("scenario.toml", scenario);
    lab.orbway(&format!("lab up scenario.toml {flags}")).ok();
    lab
}

/// One of the release's built-in scenarios.
pub fn old_scenario(name: &str) -> String {
    fs::read_to_string(old_source().join(format!("netns/scenarios/{name}.toml"))).unwrap()
}

fn daemon(lab: &Lab, node: &str) -> Pid {
    Pid::from_raw(fs::read_to_string(lab.file(node, "pid")).unwrap().parse().unwrap())
}

/// `None` once the process has ended.
fn binary_of(process: Pid) -> Option<PathBuf> {
    fs::read_link(format!("/proc/{process}/exe")).ok()
}

/// Ends a node's daemon. Its XDP programs stay.
pub fn stop(lab: &Lab, node: &str, signal: Signal) {
    let daemon = daemon(lab, node);
    kill(daemon, signal).unwrap();
    eventually("the daemon ends", &None, || binary_of(daemon));
}

/// Ends a node's daemon and removes its programs, so that the next daemon inherits only files.
pub fn detach(lab: &Lab, node: &str) {
    let daemon = daemon(lab, node);
    lab.node(node, "detach").ok();
    eventually("the daemon ends", &None, || binary_of(daemon));
}
