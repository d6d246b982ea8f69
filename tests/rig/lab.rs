//! The binary as a user runs it, and labs that remove themselves.

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader, Seek, Write},
    net::IpAddr,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicUsize, Ordering},
};

use orbway_kernel::Namespace;
use serde_json::Value;
use tempfile::TempDir;

pub const ORBWAY: &str = env!("CARGO_BIN_EXE_orbway");

/// A command that has ended.
#[derive(Debug)]
pub struct Run {
    pub command: String,
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
        let [stdout, stderr] =
            [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into());
        Self { command: format!("{command:?}"), status: output.status.code(), stdout, stderr }
    }

    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.status, Some(0), "{}\n{}{}", self.command, self.stdout, self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.ok()).unwrap()
    }

    /// It must have ended with `status`, and have named `cause`.
    #[track_caller]
    pub fn fails(self, status: i32, cause: &str) {
        assert!(
            self.status == Some(status) && self.stderr.contains(cause),
            "not `{cause}`: {self:#?}"
        );
    }
}

/// The `fields` of each packet in a capture that passes `filter`, as tshark reads them.
pub fn tshark(capture: &Path, filter: &str, fields: &str) -> Vec<String> {
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-T", "fields", "-Y", filter, "-r"]).arg(capture);
    tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
    Run::of(&mut tshark).ok().lines().map(Into::into).collect()
}

/// The frames of a pcap file.
pub fn frames(capture: &Path) -> Vec<Vec<u8>> {
    let mut reader = pcap_file::pcap::PcapReader::new(fs::File::open(capture).unwrap()).unwrap();
    std::iter::from_fn(|| Some(reader.next_packet()?.unwrap().data.into_owned())).collect()
}

/// One field of each element of a JSON array.
pub fn column(array: &Value, field: &str) -> Value {
    array.as_array().unwrap().iter().map(|each| each[field].clone()).collect()
}

/// A process that ends with this value.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A lab's name, and the folder that its commands run in.
pub struct Lab {
    pub name: String,
    /// The `orbway` that its commands run.
    pub binary: PathBuf,
    folder: TempDir,
}

impl Lab {
    /// One that is not up.
    pub fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        Self { name, binary: ORBWAY.into(), folder: TempDir::new().unwrap() }
    }

    #[track_caller]
    pub fn up(arguments: &str) -> Self {
        let lab = Self::new();
        lab.orbway(&format!("lab up {arguments}")).ok();
        lab
    }

    #[track_caller]
    pub fn from_scenario(scenario: &str, flags: &str) -> Self {
        let lab = Self::new();
        lab.write("scenario.toml", scenario);
        lab.orbway(&format!("lab up scenario.toml {flags}")).ok();
        lab
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    /// `orbway` with `arguments`, which are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        self.command_of(&self.binary, arguments)
    }

    /// The same with another build of `orbway`.
    pub fn command_of(&self, binary: &Path, arguments: &str) -> Command {
        let mut command = Command::new(binary);
        command.args(arguments.split_whitespace()).current_dir(&self.folder).stdin(Stdio::null());
        command.env("ORBWAY_LAB", &self.name).env("ORBWAY_SOCKET", self.path("socket"));
        command.env("LC_ALL", "C");
        command
    }

    pub fn orbway(&self, arguments: &str) -> Run {
        Run::of(&mut self.command(arguments))
    }

    pub fn node(&self, name: &str, arguments: &str) -> Run {
        self.orbway(&format!("--node {name} {arguments}"))
    }

    pub fn pipe(&self, input: impl AsRef<[u8]>, name: &str, arguments: &str) -> Run {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
        Run::of(self.command(&format!("--node {name} {arguments}")).stdin(file))
    }

    pub fn exec(&self, name: &str, command: &str) -> Run {
        self.orbway(&format!("lab exec {name} -- {command}"))
    }

    /// Starts a command whose standard error goes to the file `log`.
    pub fn spawn(&self, name: &str, command: &str) -> Background {
        let mut command = self.command(&format!("lab exec {name} -- {command}"));
        command.stdout(Stdio::null()).stderr(fs::File::create(self.path("log")).unwrap());
        Background(command.spawn().unwrap())
    }

    /// One of a node's files.
    pub fn file(&self, name: &str, kind: &str) -> PathBuf {
        let lab = orbway_lab::Lab::open(&self.name).unwrap();
        lab.file(lab.topology.index_of(name).unwrap(), kind)
    }

    pub fn inside<T>(&self, name: &str, work: impl FnOnce() -> T) -> T {
        let namespace = Namespace::open(&self.file(name, "net")).unwrap();
        namespace.run(|| orbway_kernel::Result::Ok(work())).unwrap()
    }

    /// Three echoes must be answered.
    #[track_caller]
    pub fn ping(&self, from: &str, to: IpAddr, flags: &str) -> String {
        self.exec(from, &format!("ping -n -A -c 3 -w 60 {flags} {to}")).ok()
    }

    /// Waits until something in a node listens on a TCP port.
    pub fn await_listener(&self, name: &str, port: u16) {
        let is_listening = || !self.exec(name, &format!("ss -Htln sport {port}")).ok().is_empty();
        super::eventually("a server listens", &true, is_listening);
    }

    /// Runs `lab capture`, and returns once it sees the link.
    pub fn start_capture(&self, arguments: &str) -> Background {
        let mut command = self.command(&format!("lab capture {arguments}"));
        let mut capture =
            Background(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
        BufReader::new(capture.0.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        capture
    }

    /// Captures one direction of a link into the file `capture`, until `count` frames of data have passed.
    pub fn capture(&self, link: &str, count: usize, work: impl FnOnce()) -> PathBuf {
        let mut capture = self.start_capture(&format!(
            "{link} --one-way --data-only -w capture --count {count} --duration 60"
        ));
        work();
        assert!(capture.0.wait().unwrap().success());
        self.path("capture")
    }

    /// The process of a node's daemon.
    pub fn pid(&self, name: &str) -> u64 {
        self.node(name, "show status --json").json()["pid"].as_u64().unwrap()
    }

    pub fn counters(&self, name: &str) -> Value {
        self.node(name, "show counters --json").json()
    }

    /// The packets that XDP has sent by a port.
    pub fn sent(&self, name: &str, port: u8) -> u64 {
        let counters = self.counters(name);
        let found = counters["ports"].as_array().unwrap().iter().find(|each| each["port"] == port);
        found.unwrap()["sent"]["packets"].as_u64().unwrap()
    }

    /// The packets that a node has dropped, by reason.
    pub fn drops(&self, name: &str) -> BTreeMap<String, u64> {
        serde_json::from_value(self.counters(name)["drops"].take()).unwrap()
    }

    /// One direction of a link, as `lab links` has it.
    pub fn link(&self, from: &str, to: &str) -> Value {
        let links = self.orbway(&format!("lab links {from} --json")).json();
        links["links"]
            .as_array()
            .unwrap()
            .iter()
            .find(|link| link["from"] == from && link["to"] == to)
            .unwrap()
            .clone()
    }

    /// Waits until a port is in `state`.
    #[track_caller]
    pub fn await_port(&self, name: &str, port: u8, state: &str) -> Value {
        let mut found = Value::Null;
        super::eventually(&format!("port {port} of {name}"), &Value::from(state), || {
            let ports = self.node(name, "show ports --json").json();
            found = ports["ports"]
                .as_array()
                .unwrap()
                .iter()
                .find(|each| each["port"] == port)
                .unwrap()
                .clone();
            found["state"].clone()
        });
        found
    }

    /// The nodes that a packet passes, both ends included.
    #[track_caller]
    pub fn trace(&self, arguments: &str) -> Vec<String> {
        let hops = self.orbway(&format!("trace {arguments} --json")).json()["hops"].take();
        let names = [&hops[0]["from"]]
            .into_iter()
            .chain(hops.as_array().unwrap().iter().map(|hop| &hop["to"]));
        names.map(|name| name.as_str().unwrap().into()).collect()
    }

    /// What `route get` says of one address.
    pub fn lookup(&self, name: &str, address: impl std::fmt::Display) -> Value {
        self.node(name, &format!("route get {address} --json")).json()["results"][0].take()
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let down = self.orbway("lab down");
        if !std::thread::panicking() {
            down.ok();
        }
    }
}
