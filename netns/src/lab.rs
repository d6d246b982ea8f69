//! A lab's life, and the folder that records it.

use std::{
    collections::{BTreeMap, HashSet},
    fs::{self, File},
    io,
    path::{Path, PathBuf},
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
    Helper, Role, Routing, Scenario, Topology,
    builder::{self, Builder},
    configs,
    daemons::fleet_size,
    events::Event,
    internet::Speaker,
    processes::{self, wait_for},
    space::{self, Schedule, Script},
};

/// The name of a lab that was given none.
pub const DEFAULT_NAME: &str = "default";
const LABS: &str = "/run/orbway/labs";
const RECORD: &str = "lab.json";
/// The record while the lab is being built.
const DRAFT: &str = "lab.json.new";
const RECORD_VERSION: u32 = 1;

/// A lab that is up. Its record is written last, so a folder without one is the remains of a crash.
#[derive(Debug, Serialize, Deserialize)]
pub struct Lab {
    version: u32,
    #[serde(skip)]
    pub(crate) folder: PathBuf,
    /// Its nodes and links.
    pub topology: Topology,
    /// How many satellites of the constellation share a process.
    pub(crate) fleet_size: usize,
}

fn folder(name: &str) -> Result<PathBuf> {
    // A lab's name may start with a digit: it is never mistaken for a node's id.
    if check_name(&format!("x{name}")).is_ok() && name.starts_with(char::is_alphanumeric) {
        Ok(Path::new(LABS).join(name))
    } else {
        Err(Error::input(format!(
            "`{name}` is not a lab's name: use up to 31 letters, digits, `-`, `_` or `.`"
        )))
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

fn events(scenario: &Scenario, topology: &Topology) -> Result<Vec<Event>> {
    let events = scenario.file.event.iter();
    events
        .map(|section| scenario.source.check(section, |section| section.event(topology)))
        .collect()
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
        events(scenario, &topology)?;
        Ok(topology)
    }

    /// Builds a lab, and returns once every node forwards. `orbway` is the binary that its daemons
    /// run. If it fails, nothing is left.
    pub fn up(name: &str, scenario: &Scenario, orbway: &Path) -> Result<Self> {
        let folder = folder(name)?;
        let topology = Topology::plan(scenario)?;
        let files = configs::plan(scenario, &topology, &folder)?;
        let script = Script {
            sky: scenario.sky.clone(),
            pace: scenario.pace,
            events: events(scenario, &topology)?,
            schedule: (scenario.file.routing == Routing::Ospf)
                .then(|| Schedule::new(scenario.horizon())),
        };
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
        let lab = Self { version: RECORD_VERSION, folder, topology, fleet_size: fleet_size()? };
        match lab.build(scenario, &files, &script, orbway) {
            Ok(()) => Ok(lab),
            Err(error) => remove(&lab.folder).and(Err(error)),
        }
    }

    fn build(
        &self,
        scenario: &Scenario,
        files: &BTreeMap<usize, schema::File>,
        script: &Script,
        orbway: &Path,
    ) -> Result<()> {
        fs::write(self.folder.join(DRAFT), serde_json::json!(self).to_string())
            .to("record the lab")?;
        script.save(&self.folder)?;
        let space = builder::silent_namespace()?;
        space.keep_at(&self.folder.join("_space.net"))?;
        let mut emulator = self.spawn_helper(Helper::Space, &space, orbway)?;
        emulator.await_start(|| self.space().jack_program().is_ok())?;
        let builder = Builder {
            topology: &self.topology,
            jack_program: self.space().jack_program()?.open()?,
            space,
        };

        let mut started = Vec::new();
        for (index, node) in self.topology.nodes.iter().enumerate() {
            builder.node(index)?.keep_at(&self.file(index, "net"))?;
            let Some(file) = files.get(&index) else { continue };
            let text = toml::to_string(file).map_err(Error::failed)?;
            fs::write(self.file(index, "toml"), text).to("write a node's configuration")?;
            // Each process starts its nodes while the next ones are being made.
            if !node.is_in_orbit() {
                started.push((index, self.spawn_daemon(index, orbway)?));
            } else if self.fleet_of(index + 1) != self.fleet_of(index) {
                let fleet = Helper::Fleet(self.fleet_of(index).unwrap_or_default());
                started.push((index, self.spawn_helper(fleet, &builder.space, orbway)?));
            }
        }
        for (last, process) in &mut started {
            process.await_start(|| self.client(*last).status().is_ok())?;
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
        self.await_links(files.keys().copied())?;
        if script.schedule.is_some() {
            self.await_ospf()?;
        }
        for (index, node) in self.topology.nodes.iter().enumerate() {
            if let Some((suite, speaker)) =
                node.suite.zip(Speaker::of(scenario, &self.topology, index))
            {
                fs::write(self.file(index, "conf"), suite.configuration(&speaker))
                    .to("write a router's configuration")?;
                self.start_router(index, suite)?;
            }
        }
        self.await_bgp()?;
        fs::rename(self.folder.join(DRAFT), self.folder.join(RECORD)).to("record the lab")?;
        self.space().start()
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
        Self::read(name, RECORD)
    }

    /// The lab called `name`, even if it is still being built.
    pub(crate) fn under_way(name: &str) -> Result<Self> {
        Self::read(name, DRAFT)?.map_or_else(|| Self::open(name), Ok)
    }

    fn read(name: &str, record: &str) -> Result<Option<Self>> {
        let folder = folder(name)?;
        let path = folder.join(record);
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

    /// Waits for any other command that is changing the lab, and keeps the next ones waiting.
    pub(crate) fn lock(&self) -> Result<Option<File>> {
        doctor::require_privileges()?;
        lock(&self.folder)
    }

    /// The way to the process that runs its links and its clock.
    pub fn space(&self) -> space::Remote {
        space::Remote::new(&self.folder)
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
            Role::Router => {
                Err(Error::input(format!("{name} is a router, which runs no Orbway daemon")))
            }
            _ => Ok(node),
        }
    }

    /// The way to a node's daemon.
    pub fn client(&self, node: usize) -> Client {
        Client::new(self.file(node, "sock"))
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
