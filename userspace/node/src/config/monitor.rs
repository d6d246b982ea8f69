//! The `[snmp]` and `[metrics]` tables. `docs/management.md` describes every key.

#![allow(missing_docs, reason = "the manual describes every key")]

use std::net::{Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Metrics {
    pub listen: SocketAddr,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct Snmp {
    pub listen: SocketAddr,
    pub user: Vec<User>,
    pub community: Option<String>,
    pub write_community: Option<String>,
    pub trap: Vec<Trap>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct User {
    pub name: String,
    pub auth_key: String,
    pub priv_key: String,
    #[serde(default)]
    pub write: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Trap {
    pub to: SocketAddr,
    pub user: Option<String>,
    pub community: Option<String>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9733).into() }
    }
}

impl Default for Snmp {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 161).into(),
            user: Vec::new(),
            community: None,
            write_community: None,
            trap: Vec::new(),
        }
    }
}

impl Snmp {
    pub fn user(&self, name: &str) -> Option<&User> {
        self.user.iter().find(|user| user.name == name)
    }

    /// Refuses what cannot work.
    pub fn check(&self) -> Result<(), String> {
        let communities = || self.community.iter().chain(&self.write_community);
        let mut names: Vec<&String> = self.user.iter().map(|user| &user.name).collect();
        names.sort();
        let is_sound = |trap: &Trap| match (&trap.user, &trap.community) {
            (Some(name), None) => self.user(name).is_some(),
            (user, community) => user.is_none() && community.is_some(),
        };
        Err(String::from(if names.is_empty() && communities().count() == 0 {
            "give a `user`, or for SNMPv2c a `community`"
        } else if names
            .iter()
            .copied()
            .chain(communities())
            .any(|name| !(1..=32).contains(&name.len()))
        {
            "a user's name or a community has 1 to 32 octets"
        } else if names.windows(2).any(|pair| pair[0] == pair[1]) {
            "two users have one name"
        } else if self.community.is_some() && self.community == self.write_community {
            "`community` and `write_community` must differ"
        } else if self.user.iter().any(|user| user.auth_key.len().min(user.priv_key.len()) < 8) {
            "`auth_key` and `priv_key` have at least 8 octets"
        } else if !self.trap.iter().all(is_sound) {
            "a trap needs either a `user` of this table or a `community`"
        } else {
            return Ok(());
        }))
    }
}
