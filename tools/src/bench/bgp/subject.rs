//! Orbway or BIRD on a link of its own, set up alike: take everything, advertise nothing.

use std::{
    fmt::Write as _,
    fs,
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::{Path, PathBuf},
    process::{Command, Stdio},
};

use orbway_bgp::{packet::FAMILIES, report::Summary};
use orbway_kernel::{Context, Namespace};
use orbway_lab::{find_program, wait_for};
use orbway_node::{Error, Result, control::Client};

use super::table::Station;
use crate::{
    bench::trial::{Background, output_of},
    lab::this_binary,
};

pub const INTERFACE: &str = "ground";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Orbway,
    /// With continuity checks, whose timer fires often.
    OrbwayWithChecks,
    /// With its kernel protocol, so that its routes forward.
    Bird,
    /// Without, so that the kernel takes no time from its RIB.
    BirdRibOnly,
}

impl Kind {
    fn is_orbway(self) -> bool {
        matches!(self, Self::Orbway | Self::OrbwayWithChecks)
    }
}

pub struct Subject {
    kind: Kind,
    process: Background,
    socket: PathBuf,
}

/// How far a speaker has come.
pub struct Progress {
    /// The paths in its RIB.
    pub paths: usize,
    /// Whether none of them waits to be installed.
    pub is_installed: bool,
}

fn orbway_configuration(peers: u8) -> String {
    let mut text = format!(
        r#"node = {{ name = "bench", id = 1 }}
        control = {{ socket = "socket", state = "state" }}
        port = [{{ number = 1, interface = "{INTERFACE}", kind = "ground" }}]
        [bgp]
        asn = {}
        router_id = "{}"
        accept_bogons = true
        "#,
        Station::SUBJECT.asn(),
        Station::SUBJECT.id()
    );
    for peer in Station::peers(peers) {
        let _ = writeln!(
            text,
            "[[bgp.neighbor]]\naddress = '{}'\nasn = {}\npassive = true\nhold_time_s = 0\n\
             families = ['ipv4', 'ipv6']\nimport = 'all'\nexport = 'none'",
            peer.id(),
            peer.asn()
        );
    }
    text
}

fn bird_configuration(peers: u8, has_kernel: bool) -> String {
    let mut text = format!("router id {};\nprotocol device {{}}\n", Station::SUBJECT.id());
    let kernel_families: &[&str] = if has_kernel { &["ipv4", "ipv6"] } else { &[] };
    for family in kernel_families {
        let _ = writeln!(text, "protocol kernel {{ scan time 3600; {family} {{ export all; }}; }}");
    }
    for peer in Station::peers(peers) {
        let _ = writeln!(
            text,
            "protocol bgp {{ local as {}; neighbor {} as {}; passive; hold time 0; \
             ipv4 {{ import all; export none; }}; ipv6 {{ import all; export none; }}; }}",
            Station::SUBJECT.asn(),
            peer.id(),
            peer.asn()
        );
    }
    text
}

impl Subject {
    pub fn start(kind: Kind, peers: u8, namespace: &Namespace, folder: &Path) -> Result<Self> {
        let (program, arguments, text) = match kind {
            Kind::Orbway => (this_binary()?, "run --config", orbway_configuration(peers)),
            Kind::OrbwayWithChecks => (
                this_binary()?,
                "run --config",
                orbway_configuration(peers) + "[oam]\ninterval_ms = 10\n",
            ),
            _ => (
                find_program("bird", "bird2")?,
                "-f -s socket -c",
                bird_configuration(peers, kind == Kind::Bird),
            ),
        };
        fs::write(folder.join("node.conf"), text).to("write a configuration")?;
        let mut command = Command::new(program);
        command.args(arguments.split(' ')).arg("node.conf").current_dir(folder);
        command.env("ORBWAY_LOG", "error").stdin(Stdio::null()).stdout(Stdio::null());
        let process = Background(namespace.run(|| command.spawn().to("start a speaker"))?);
        let mut subject = Self { kind, process, socket: folder.join("socket") };
        wait_for("the speaker", || {
            match subject.process.0.try_wait().to("watch the speaker")? {
                Some(_) => Err(Error::failed(format!("{kind:?} did not start"))),
                None if kind.is_orbway() => Ok(subject.progress().is_ok()),
                None => Ok(subject.ask_bird("show protocols").is_ok_and(|lines| {
                    lines.iter().filter(|line| line.contains("Passive")).count()
                        == usize::from(peers)
                })),
            }
        })?;
        Ok(subject)
    }

    pub fn client(&self) -> Client {
        Client::new(&self.socket)
    }

    fn ask_bird(&self, question: &str) -> Result<Vec<String>> {
        let mut stream = UnixStream::connect(&self.socket).to("reach BIRD")?;
        writeln!(stream, "{question}").to("ask BIRD")?;
        // A greeting comes first, and a code that starts with 0, 8 or 9 and a space last.
        let lines = BufReader::new(stream).lines().map_while(std::io::Result::ok).skip(1);
        Ok(lines
            .take_while(|line| !matches!(line.as_bytes(), [b'0' | b'8' | b'9', _, _, _, b' ', ..]))
            .collect())
    }

    /// Both answers come from counters, so asking costs neither speaker much.
    pub fn progress(&self) -> Result<Progress> {
        if self.kind.is_orbway() {
            let summary: Summary = self.client().bgp_summary()?;
            let paths = summary.neighbors.iter().map(|neighbor| neighbor.accepted).sum();
            return Ok(Progress { paths, is_installed: summary.converged });
        }
        let imported = |line: &String| {
            line.split_once("Routes:")?.1.split_whitespace().next()?.parse::<usize>().ok()
        };
        // BIRD 2 writes a route to the kernel before it turns to the next.
        Ok(Progress {
            paths: self.ask_bird("show protocols all")?.iter().filter_map(imported).sum(),
            is_installed: true,
        })
    }

    /// Fails unless every peer's last routes forward. Call it in the speaker's namespace.
    pub fn check_forwarding(&self, peers: u8) -> Result<()> {
        for (peer, family) in
            Station::peers(peers).flat_map(|peer| FAMILIES.map(|family| (peer, family)))
        {
            let mut command =
                Command::new(if self.kind.is_orbway() { this_binary()? } else { "ip".into() });
            command.env("ORBWAY_SOCKET", &self.socket).env_remove("ORBWAY_NODE");
            let address = peer.last_route(family).net().addr().to_string();
            let answer = output_of(command.args(["route", "get", &address]))?;
            if !answer.contains(&peer.address(family).to_string()) {
                return Err(Error::failed(format!(
                    "{:?} does not forward the last route: {answer}",
                    self.kind
                )));
            }
        }
        Ok(())
    }

    /// In bytes: its resident memory without the FIB's maps, and those.
    pub fn memory(&self) -> Result<(usize, usize)> {
        let smaps = fs::read_to_string(format!("/proc/{}/smaps", self.process.0.id()))
            .to("read a speaker's memory")?;
        let mut is_map = false;
        let mut resident = 0;
        for line in smaps.lines() {
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["Rss:", kibibytes, _] if !is_map => {
                    resident += kibibytes.parse::<usize>().unwrap_or(0) << 10
                }
                [range, ..] if !range.ends_with(':') => is_map = line.ends_with("bpf-map"),
                _ => {}
            }
        }
        let status = (self.kind.is_orbway()).then(|| self.client().status()).transpose()?;
        Ok((resident, status.map_or(0, |status| status.fib_bytes)))
    }
}
