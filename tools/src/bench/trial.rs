//! A lab that a benchmark brings up, and that goes when the benchmark is done with it.

use std::{
    io::{BufRead, BufReader},
    net::IpAddr,
    process::{Child, Command, Stdio},
};

use orbway_kernel::Context;
use orbway_lab::{Lab, Overrides, Scenario};
use orbway_node::{Error, Result, toml_file::TomlFile};
use serde_json::Value;

use crate::lab::this_binary;

pub struct Trial {
    name: String,
    pub lab: Lab,
    pub scenario: Scenario,
}

/// A process that ends with this value.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// The text of a built-in scenario.
pub fn built_in(name: &str) -> &'static str {
    orbway_lab::BUILT_IN.iter().find(|each| each.0 == name).map_or("", |each| each.1)
}

/// What `command` prints, if it succeeds.
pub fn output_of(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command.stdin(Stdio::null()).output().to(format_args!("run {program}"))?;
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|text| String::from_utf8_lossy(&text).into_owned());
    if output.status.success() {
        Ok(stdout)
    } else {
        Err(Error::failed(format!(
            "{program} failed: {:.400}",
            if stderr.is_empty() { stdout } else { stderr }
        )))
    }
}

impl Trial {
    pub fn up(text: &str, overrides: Overrides) -> Result<Self> {
        let name = format!("bench-{}", std::process::id());
        let scenario =
            Scenario::parse(TomlFile { name: name.clone(), text: text.into() }, overrides)?;
        Ok(Self { lab: Lab::up(&name, &scenario, &this_binary()?)?, name, scenario })
    }

    /// Does `work` in a node's namespace.
    pub fn inside<T>(&self, node: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.lab.namespace(self.lab.topology.index_of(node)?)?.run(work)
    }

    /// An `orbway` command for one of the lab's nodes.
    pub fn command(&self, node: &str) -> Result<Command> {
        let mut command = Command::new(this_binary()?);
        command.args(["--lab", &self.name, "--node", node]);
        Ok(command)
    }

    pub fn address(&self, node: &str) -> Result<IpAddr> {
        let first = self.lab.topology.addresses_of(self.lab.topology.index_of(node)?).next();
        first.map(|net| net.addr()).ok_or(Error::failed(format!("{node} has no address")))
    }

    /// The milliseconds of each answered ping.
    pub fn ping(&self, [from, to]: [&str; 2], count: u32) -> Result<Vec<f64>> {
        self.echoes(from, &format!("-n -i 0.2 -c {count} -W 5 {}", self.address(to)?))
    }

    /// The same, with `ping`'s arguments.
    pub fn echoes(&self, from: &str, arguments: &str) -> Result<Vec<f64>> {
        let printed = self.inside(from, || {
            output_of(Command::new("ping").args(arguments.split(' ')).env("LC_ALL", "C"))
        })?;
        Ok(printed
            .split_whitespace()
            .filter_map(|word| word.strip_prefix("time=")?.parse().ok())
            .collect())
    }

    /// The megabits a second that one TCP flow delivers for `seconds`, after `warm_up` more.
    pub fn tcp(&self, ends: [&str; 2], warm_up: u32, seconds: u32) -> Result<f64> {
        self.tcp_with(ends, warm_up, seconds, "")
    }

    /// The same, with more of `iperf3`'s flags.
    pub fn tcp_with(
        &self,
        [from, to]: [&str; 2],
        warm_up: u32,
        seconds: u32,
        flags: &str,
    ) -> Result<f64> {
        let mut server = Command::new("iperf3");
        server.args(["--server", "--one-off", "--forceflush"]).stdout(Stdio::piped());
        let mut server = Background(self.inside(to, || Ok(server.spawn().to("run iperf3")?))?);
        // Its first line says that it listens.
        let mut said = server.0.stdout.take().map(BufReader::new);
        said.as_mut().map(|said| said.read_line(&mut String::new()));
        let arguments = format!(
            "--json --omit {warm_up} --time {seconds} --client {} {flags}",
            self.address(to)?
        );
        let printed = self.inside(from, || {
            output_of(Command::new("iperf3").args(arguments.split_whitespace()))
        })?;
        let report: Value = serde_json::from_str(&printed).map_err(Error::failed)?;
        let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
        Ok(rate.ok_or(Error::failed(format!("iperf3 failed: {}", report["error"])))? / 1e6)
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        let _ = Lab::down(&self.name);
    }
}
