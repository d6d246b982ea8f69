//! A lab's life, and the folder that records it.

use std::{
    collections::{BTreeMap, HashSet},
    fs::{self, File},
    io,
    net::IpAddr,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
};

use nix::{
    mount::{MntFlags, MsFlags, mount, umount2},
    sched::{CloneFlags, unshare},
    sys::statfs::{NSFS_MAGIC, statfs},
};
use orbway_kernel::{Context, Namespace};
use orbway_node::{Error, Result, config::schema, control::Client, doctor, toml_file::check_name};
use serde::{Deserialize, Serialize};

use crate::{
    Cut, Role, Scenario, Topology, builder, configs,
    faults::Faults,
    processes::{self, wait_for},
};

/// The name of a lab that was given none.
pub const DEFAULT_NAME: &str = "default";
const LABS: &str = "/run/orbway/labs";
const RECORD: &str = "lab.json";
const RECORD_VERSION: u32 = 1;

/// A lab that is up. Its record is written last, so a folder without one is the remains of a crash.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lab {
    version: u32,
    #[serde(skip)]
    folder: PathBuf,
    /// Its nodes and links.
    pub topology: Topology,
    faults: Faults,
}

/// A node as `lab status` shows it.
#[derive(Clone, Debug, Serialize)]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// What it is.
    pub role: Role,
    /// Its first IPv4 address.
    pub ipv4: Option<IpAddr>,
    /// Its first IPv6 address.
    pub ipv6: Option<IpAddr>,
    /// Its daemon.
    pub pid: Option<u32>,
    /// Its id.
    pub id: Option<u16>,
    /// `up`, `killed` (forwarding without a daemon) or `failed`.
    pub state: &'static str,
    /// The neighbours that it does not hear.
    pub cut_from: Vec<String>,
}

fn folder(name: &str) -> Result<PathBuf> {
    // A lab's name may start with a digit: it is never mistaken for a node's id.
    match check_name(&format!("x{name}")).is_ok() && name.starts_with(char::is_alphanumeric) {
        true => Ok(Path::new(LABS).join(name)),
        false => Err(Error::input(format!(
            "`{name}` is not a lab's name: use up to 31 letters, digits, `-`, `_` or `.`"
        ))),
    }
}

/// Waits for any other command that is changing the lab. `None` if there is no lab by then.
fn lock(folder: &Path) -> Result<Option<File>> {
    match File::open(folder).and_then(|file| file.lock().map(|()| file)) {
        Ok(file) => Ok(folder.exists().then_some(file)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).to(format_args!("lock {}", folder.display()))?,
    }
}

/// Ends a lab's processes and removes its namespaces and files, however far it had come.
fn remove(folder: &Path) -> Result<()> {
    let files = fs::read_dir(folder).to(format_args!("read {}", folder.display()))?;
    let is_namespace =
        |path: &PathBuf| statfs(path).is_ok_and(|fs| fs.filesystem_type() == NSFS_MAGIC);
    let mounts: Vec<PathBuf> =
        files.flatten().map(|file| file.path()).filter(is_namespace).collect();
    let inodes = mounts.iter().map(|path| Namespace::open(path)?.inode());
    let _ = fs::remove_file(folder.join(RECORD));
    processes::kill_within(&inodes.collect::<orbway_kernel::Result<HashSet<u64>>>()?)?;
    for path in &mounts {
        umount2(path, MntFlags::MNT_DETACH).to(format_args!("unmount {}", path.display()))?;
    }
    Ok(fs::remove_dir_all(folder).to(format_args!("remove {}", folder.display()))?)
}

impl Lab {
    /// The names of the labs that are up.
    pub fn names() -> Vec<String> {
        let folders = fs::read_dir(LABS).into_iter().flatten().flatten();
        let up = folders.filter(|folder| folder.path().join(RECORD).exists());
        let mut names: Vec<String> =
            up.map(|folder| folder.file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    /// Checks a scenario, and returns the network that it would make.
    pub fn check(scenario: &Scenario) -> Result<Topology> {
        let topology = Topology::plan(scenario)?;
        configs::plan(scenario, &topology, Path::new(LABS))?;
        Ok(topology)
    }

    /// Builds a lab, and returns once every node forwards. `orbway` is the binary that its daemons
    /// run. If it fails, nothing is left.
    pub fn up(name: &str, scenario: &Scenario, orbway: &Path) -> Result<Self> {
        let folder = folder(name)?;
        let topology = Topology::plan(scenario)?;
        let files = configs::plan(scenario, &topology, &folder)?;
        doctor::require_privileges()?;
        let _lock = loop {
            fs::create_dir_all(&folder).to(format_args!("make {}", folder.display()))?;
            let Some(lock) = lock(&folder)? else { continue };
            if folder.join(RECORD).exists() {
                let cause = format!(
                    "the lab `{name}` is up already: run `lab down`, or pick another with --lab"
                );
                return Err(Error::Failed(cause));
            } else if fs::read_dir(&folder).is_ok_and(|mut files| files.next().is_none()) {
                break lock;
            }
            remove(&folder)?;
        };
        let lab = Self { version: RECORD_VERSION, folder, topology, faults: Faults::default() };
        match lab.build(&files, orbway) {
            Ok(()) => Ok(lab),
            Err(error) => remove(&lab.folder).and(Err(error)),
        }
    }

    fn build(&self, files: &BTreeMap<usize, schema::File>, orbway: &Path) -> Result<()> {
        for (index, node) in self.topology.nodes.iter().enumerate() {
            builder::namespace(node.role)?.keep_at(&self.file(index, "net"))?;
        }
        for link in &self.topology.links {
            let [a, b] = &link.ends;
            builder::link(
                &self.topology,
                link,
                [&self.namespace(a.node)?, &self.namespace(b.node)?],
            )?;
        }
        let mut daemons = Vec::new();
        for (&node, file) in files {
            let text = toml::to_string(file).map_err(Error::failed)?;
            fs::write(self.file(node, "toml"), text).to("write a node's configuration")?;
            daemons.push((node, self.spawn(node, orbway)?));
        }
        for (node, daemon) in daemons {
            self.await_daemon(node, daemon)?;
        }
        for end in self
            .topology
            .links
            .iter()
            .flat_map(|link| &link.ends)
            .filter(|end| !end.addresses.is_empty())
        {
            wait_for("IPv6 on the ground links", || {
                Ok(self.namespace(end.node)?.run(|| builder::is_ready(end))?)
            })?;
        }
        self.save()
    }

    /// Removes a lab. False if there was none.
    pub fn down(name: &str) -> Result<bool> {
        let folder = folder(name)?;
        let Some(_lock) = lock(&folder)? else { return Ok(false) };
        doctor::require_privileges()?;
        remove(&folder).map(|()| true)
    }

    /// The lab called `name`, if it is up.
    pub fn find(name: &str) -> Result<Option<Self>> {
        let folder = folder(name)?;
        let path = folder.join(RECORD);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            bytes => bytes.to(format_args!("read {}", path.display()))?,
        };
        let lab =
            serde_json::from_slice(&bytes).ok().filter(|lab: &Self| lab.version == RECORD_VERSION);
        let lab = lab.ok_or(Error::failed(format!(
            "another version of Orbway made the lab `{name}`: run `lab down`"
        )))?;
        Ok(Some(Self { folder, ..lab }))
    }

    /// The lab called `name`, which must be up.
    pub fn open(name: &str) -> Result<Self> {
        Self::find(name)?.ok_or_else(|| match Self::names().join(", ") {
            others if others.is_empty() => {
                Error::failed("no lab is up: start one with `orbway lab up line`")
            }
            others => Error::failed(format!(
                "the lab `{name}` is not up: pick one of {others} with --lab"
            )),
        })
    }

    /// Changes the lab called `name`, while no other command does.
    pub fn change(name: &str, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let _lock = lock(&folder(name)?)?;
        let mut lab = Self::open(name)?;
        doctor::require_privileges()?;
        change(&mut lab)?;
        lab.save()
    }

    fn save(&self) -> Result<()> {
        let draft = self.folder.join("lab.json.new");
        fs::write(&draft, serde_json::json!(self).to_string())
            .and_then(|()| fs::rename(&draft, self.folder.join(RECORD)))
            .to("record the lab")?;
        Ok(())
    }

    /// One of a node's files: `net`, `toml`, `sock`, `state`, `log` or `pid`.
    pub fn file(&self, node: usize, kind: &str) -> PathBuf {
        self.folder.join(format!("{}.{kind}", self.topology.nodes[node].name))
    }

    /// A node's namespace.
    pub fn namespace(&self, node: usize) -> Result<Namespace> {
        Ok(Namespace::open(&self.file(node, "net"))?)
    }

    /// The index of the satellite or gateway called `name`.
    pub fn orbway_node(&self, name: &str) -> Result<usize> {
        let node = self.topology.index_of(name)?;
        match self.topology.nodes[node].role {
            Role::Host => {
                Err(Error::input(format!("{name} is a host, which runs no Orbway daemon")))
            }
            _ => Ok(node),
        }
    }

    /// The way to a node's daemon.
    pub fn client(&self, node: usize) -> Client {
        Client { socket: self.file(node, "sock") }
    }

    /// A node's daemon, if it runs. The number may have gone to another process since.
    fn pid(&self, node: usize) -> Option<u32> {
        let pid = fs::read_to_string(self.file(node, "pid")).ok()?.parse().ok()?;
        let arguments = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        let config = self.file(node, "toml").into_os_string().into_encoded_bytes();
        arguments.split(|&byte| byte == 0).any(|argument| argument == config).then_some(pid)
    }

    fn spawn(&self, node: usize, orbway: &Path) -> Result<Child> {
        let log = File::options().create(true).append(true).open(self.file(node, "log"));
        let mut command = Command::new(orbway);
        command.arg("run").arg("--config").arg(self.file(node, "toml"));
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log.to("open a node's log")?);
        // In a group of its own, it outlives the terminal's signals.
        command.process_group(0).current_dir("/");
        let daemon = self.namespace(node)?.run(|| command.spawn().to("start a daemon"))?;
        fs::write(self.file(node, "pid"), daemon.id().to_string()).to("record a daemon")?;
        Ok(daemon)
    }

    fn await_daemon(&self, node: usize, mut daemon: Child) -> Result<()> {
        let name = &self.topology.nodes[node].name;
        wait_for(name, || {
            if daemon.try_wait().to("watch a daemon")?.is_none() {
                return Ok(self.client(node).status().is_ok());
            }
            let log = fs::read_to_string(self.file(node, "log")).unwrap_or_default();
            let cause = log.rsplit_once("error: ").map_or(&*log, |(_, last)| last);
            Err(Error::failed(format!("{name} did not start: {}", cause.trim_end())))
        })
    }

    /// Every node.
    pub fn status(&self) -> Vec<NodeStatus> {
        let topology = &self.topology;
        let status = |(index, node): (usize, &crate::Node)| {
            let first =
                |v4| topology.addresses_of(index).map(|net| net.addr()).find(|a| a.is_ipv4() == v4);
            let pid = self.pid(index);
            let cut = topology
                .links_of(index)
                .filter(|(_, near, _)| self.faults.deaf.contains(&(index, near.port)));
            NodeStatus {
                name: node.name.clone(),
                role: node.role,
                ipv4: first(true),
                ipv6: first(false),
                pid,
                id: node.id.map(|id| id.0),
                state: match (self.faults.failed.contains(&index), pid, node.role) {
                    (true, ..) => "failed",
                    (_, None, Role::Gateway | Role::Satellite) => "killed",
                    _ => "up",
                },
                cut_from: cut.map(|(_, _, far)| topology.nodes[far.node].name.clone()).collect(),
            }
        };
        topology.nodes.iter().enumerate().map(status).collect()
    }

    fn apply_faults(&self, nodes: impl IntoIterator<Item = usize>) -> Result<()> {
        nodes.into_iter().try_for_each(|node| {
            self.namespace(node)?.run(|| self.faults.apply(&self.topology, node))
        })
    }

    /// Cuts links, or restores them.
    pub fn set_cut(&mut self, cut: Cut<'_>, down: bool) -> Result<()> {
        let nodes = self.faults.set_cut(&self.topology, cut, down)?;
        self.apply_faults(nodes)
    }

    fn set_failed(&mut self, node: usize, failed: bool) -> Result<()> {
        match failed {
            true => self.faults.failed.insert(node),
            false => self.faults.failed.remove(&node),
        };
        self.apply_faults(self.topology.links_of(node).map(|(_, _, far)| far.node).chain([node]))
    }

    /// Kills a node's daemon with SIGKILL. Its XDP programs go on forwarding.
    pub fn kill(&self, name: &str) -> Result<()> {
        processes::kill_all(self.pid(self.orbway_node(name)?).as_slice())
    }

    /// Takes a node out altogether.
    pub fn fail(&mut self, name: &str) -> Result<()> {
        let node = self.topology.index_of(name)?;
        self.set_failed(node, true)?;
        processes::kill_all(self.pid(node).as_slice())
    }

    /// Brings a node back from [`Self::kill`] or [`Self::fail`].
    pub fn start(&mut self, name: &str, orbway: &Path) -> Result<()> {
        let node = self.topology.index_of(name)?;
        if self.topology.nodes[node].role != Role::Host && self.client(node).status().is_err() {
            // One that was killed a moment ago may still hold its locks.
            let previous =
                fs::read_to_string(self.file(node, "pid")).ok().and_then(|pid| pid.parse().ok());
            let namespace = self.namespace(node)?.inode()?;
            let is_there = |&pid: &u32| processes::namespace_of(pid) == Some(namespace);
            processes::kill_all(previous.filter(is_there).as_slice())?;
            self.await_daemon(node, self.spawn(node, orbway)?)?;
        }
        self.set_failed(node, false)
    }

    /// Moves this process, which must have one thread, into a node for good.
    pub fn enter(&self, name: &str) -> Result<()> {
        self.namespace(self.topology.index_of(name)?)?.join()?;
        // sysfs shows the interfaces of the namespace that mounted it.
        let none = None::<&str>;
        let remount = unshare(CloneFlags::CLONE_NEWNS)
            .and_then(|()| mount(none, "/", none, MsFlags::MS_SLAVE | MsFlags::MS_REC, none))
            .and_then(|()| mount(Some("sysfs"), "/sys", Some("sysfs"), MsFlags::empty(), none));
        Ok(remount.to("mount the node's /sys")?)
    }
}
