//! The SNMP agent. Its objects are those of `packaging/ORBWAY-MIB.txt`.

mod handler;
mod objects;
mod rows;
mod traps;

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
    sync::{Arc, mpsc},
    thread,
};

use async_snmp::{
    Agent, AgentBuilder, Auth, AuthProtocol, AuthoritativeEngine, NotificationSinkId,
    PersistedAuthoritativeEngine, PrivProtocol, SecurityLevel, SecurityModel, UsmConfig,
    VacmBuilder, oid,
};
use orbway_node::{Config, Error, Result, config::monitor::Snmp, control::Client};
use orbway_wire::NodeId;
use tracing::warn;

use self::handler::Handler;

const AUTHENTICATION: AuthProtocol = AuthProtocol::Sha256;
const PRIVACY: PrivProtocol = PrivProtocol::Aes128;
/// The control socket serves 16 clients, and must have room for others.
const MAX_REQUESTS: usize = 4;
const MARK: &str = "orbway snmp 1\n";

/// The engine of node `id`. The file keeps the count of its starts, which stops replays of old requests.
fn engine(id: NodeId, file: PathBuf) -> Result<AuthoritativeEngine> {
    let engine_id = [&[0x80, 0, 0, 0, 4], format!("orbway-{id}").as_bytes()].concat();
    let about = |cause: String| Error::Failed(cause).about(file.display());
    let boots = match fs::read_to_string(&file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => None,
        text => {
            let text = text.map_err(|error| about(error.to_string()))?;
            Some(
                text.strip_prefix(MARK)
                    .and_then(|count| count.trim().parse().ok())
                    .ok_or(about("it holds no count of starts".into()))?,
            )
        }
    };
    let path = file.clone();
    let draft = file.with_extension("snmp-new");
    let persist = move |engine: &PersistedAuthoritativeEngine| {
        let mut out = fs::File::create(&draft)?;
        writeln!(out, "{MARK}{}", engine.engine_boots()).and_then(|()| out.sync_all())?;
        fs::rename(&draft, &path)
    };
    match boots {
        Some(boots) => PersistedAuthoritativeEngine::new(engine_id, boots)
            .and_then(|last| AuthoritativeEngine::restart(last, persist)),
        None => AuthoritativeEngine::install(engine_id, persist),
    }
    .map_err(|error| about(error.to_string()))
}

/// Users must sign and encrypt. A context names another node.
fn access(snmp: &Snmp, mut vacm: VacmBuilder) -> VacmBuilder {
    let group = |writes| if writes { "writers" } else { "readers" };
    for user in &snmp.user {
        vacm = vacm.group(user.name.clone(), SecurityModel::Usm, group(user.write));
    }
    for (community, writes) in [(&snmp.community, false), (&snmp.write_community, true)] {
        vacm = community
            .iter()
            .fold(vacm, |vacm, name| vacm.group(name.clone(), SecurityModel::V2c, group(writes)));
    }
    for (model, level) in [
        (SecurityModel::Usm, SecurityLevel::AuthPriv),
        (SecurityModel::V2c, SecurityLevel::NoAuthNoPriv),
    ] {
        for writes in [false, true] {
            vacm = vacm.access(group(writes), model, level, |entry| {
                entry
                    .context_match_prefix()
                    .read_view("all")
                    .notify_view("all")
                    .write_view(if writes { "all" } else { "" })
            });
        }
    }
    vacm.view("all", |view| view.include(oid!(1, 3, 6, 1)))
}

fn builder(snmp: &Snmp, engine: AuthoritativeEngine, handler: Handler) -> Result<AgentBuilder> {
    let mut agent = Agent::builder()
        .bind(snmp.listen.to_string())
        .authoritative_engine(engine)
        .max_concurrent_requests(Some(MAX_REQUESTS))
        .communities(snmp.community.iter().chain(&snmp.write_community).map(String::as_str))
        .handler(handler.for_system().subtree, Arc::new(handler.for_system()))
        .handler(handler.subtree.clone(), Arc::new(handler))
        .vacm(|vacm| {
            // A trap's community gets a group too, for its view. It lets no request in.
            let strangers = snmp.trap.iter().flat_map(|trap| &trap.community);
            access(
                snmp,
                strangers.fold(vacm, |vacm, name| {
                    vacm.group(name.clone(), SecurityModel::V2c, "readers")
                }),
            )
        });
    for user in &snmp.user {
        agent = agent
            .usm_user(user.name.clone(), |new| {
                new.auth_priv(AUTHENTICATION, &user.auth_key, PRIVACY, &user.priv_key)
            })
            .map_err(Error::input)?;
    }
    for (index, trap) in snmp.trap.iter().enumerate() {
        let auth = match trap.user.as_ref().and_then(|name| snmp.user(name)) {
            Some(user) => UsmConfig::new(user.name.clone())
                .auth_priv(AUTHENTICATION, &user.auth_key, PRIVACY, &user.priv_key)
                .map_err(Error::input)?
                .into(),
            None => Auth::v2c(trap.community.as_deref().unwrap_or_default()),
        };
        agent = agent.trap_sink(
            NotificationSinkId::new(index.to_string()).map_err(Error::input)?,
            trap.to.to_string(),
            auth,
        );
    }
    Ok(agent)
}

pub fn start(snmp: &Snmp, config: &Config) -> Result<()> {
    let client = Client::new(&config.socket);
    let builder = builder(
        snmp,
        engine(config.spec.id, config.state.with_extension("snmp"))?,
        Handler::new(client.clone()),
    )?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .map_err(Error::failed)?;
    let has_traps = !snmp.trap.is_empty();
    let (built, outcome) = mpsc::sync_channel(1);
    thread::spawn(move || {
        runtime.block_on(async {
            let agent = match builder.build().await {
                Ok(agent) => agent,
                Err(error) => return drop(built.send(Some(error.to_string()))),
            };
            let _ = built.send(None);
            tokio::select! {
                Err(error) = agent.run() => warn!("the SNMP agent has ended: {error}"),
                () = traps::watch(&agent, &client), if has_traps => {}
                else => {}
            }
        });
    });
    let failure = outcome.recv().ok().flatten();
    failure.map_or(Ok(()), |cause| {
        Err(Error::failed(format!("cannot start the SNMP agent on {}: {cause}", snmp.listen)))
    })
}

/// Does work that waits on the control socket, off the agent's thread.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(Error::failed)?
}
