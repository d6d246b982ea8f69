//! Rows that a SET makes or destroys.

use std::collections::BTreeMap;

use async_snmp::{Oid, SetTestError, Value};
use orbway_link::units::Rate;
use orbway_node::{
    Error, Result,
    control::{Client, NewPath},
    entry::{Entry, Key},
};
use orbway_routes::{NodeRef, Prefix, Target};
use orbway_te::Constraints;
use orbway_wire::{Label, NodeId, Port};

use super::objects::{DESTINATIONS, LABELS, PATHS, PROTECTIONS, ROUTES, below_root};

const CREATE_AND_GO: i32 = 4;
const DESTROY: i32 = 6;

/// What tells a row from all others.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Index {
    Entry(Key),
    Path(String),
}

#[derive(Clone, Debug)]
pub enum Cell {
    Number(u32),
    Text(String),
    /// Whether the row is to be there.
    Status(bool),
}

/// A row and the columns that one request sets.
#[derive(Clone, Debug)]
pub struct Row {
    pub index: Index,
    pub cells: BTreeMap<u32, Cell>,
}

fn name(arcs: &[u32]) -> Option<String> {
    let (_, octets) =
        arcs.split_first().filter(|&(&length, octets)| length as usize == octets.len())?;
    String::from_utf8(octets.iter().map(|&arc| arc.try_into().ok()).collect::<Option<_>>()?).ok()
}

/// The row and the cell that one variable of a SET is.
pub fn cell(oid: &Oid, value: &Value) -> std::result::Result<(Index, u32, Cell), SetTestError> {
    let Some(&[1, table, 1, column, ref index @ ..]) = below_root(oid) else {
        return Err(SetTestError::NotWritable);
    };
    let number = |most: u32| match *value {
        Value::Gauge32(number) if number <= most => Ok(Cell::Number(number)),
        Value::Gauge32(_) => Err(SetTestError::WrongValue),
        _ => Err(SetTestError::WrongType),
    };
    let cell = match ((table, column), value) {
        ((LABELS, 2), _) => number(u16::MAX.into())?,
        ((LABELS, 3) | (DESTINATIONS, 2 | 3), _) => number(Port::COUNT as u32 - 1)?,
        ((PATHS, 3 | 4), _) => number(u32::MAX)?,
        ((PATHS, 2 | 5 | 6) | (ROUTES, 2), Value::OctetString(octets)) => {
            Cell::Text(String::from_utf8_lossy(octets).into())
        }
        ((PATHS, 7), &Value::Integer(kind @ 1..=4)) => Cell::Number(kind as u32 - 1),
        (
            (LABELS | DESTINATIONS, 5) | (PATHS, 10) | (ROUTES, 4),
            &Value::Integer(status @ (CREATE_AND_GO | DESTROY)),
        ) => Cell::Status(status == CREATE_AND_GO),
        ((LABELS | DESTINATIONS, 5) | (PATHS, 7 | 10) | (ROUTES, 4), Value::Integer(_)) => {
            return Err(SetTestError::WrongValue);
        }
        ((LABELS | DESTINATIONS, 5) | (PATHS, 2 | 5..=7 | 10) | (ROUTES, 2 | 4), _) => {
            return Err(SetTestError::WrongType);
        }
        _ => return Err(SetTestError::NotWritable),
    };
    let id = if let &[id] = index { u16::try_from(id).ok() } else { None };
    let index = match table {
        LABELS => id.map(|id| Index::Entry(Key::Label(Label(id)))),
        DESTINATIONS => id
            .filter(|&id| id < u16::MAX)
            .map(|id| Index::Entry(Key::Destination((id != 0).then_some(NodeId(id))))),
        ROUTES => {
            name(index).and_then(|prefix| Some(Index::Entry(Key::Route(prefix.parse().ok()?))))
        }
        _ => name(index).map(Index::Path),
    };
    Ok((index.ok_or(SetTestError::NoCreation)?, column, cell))
}

impl Row {
    fn number(&self, column: u32) -> Option<u32> {
        self.cells
            .get(&column)
            .and_then(|cell| if let &Cell::Number(number) = cell { Some(number) } else { None })
    }

    fn port(&self, column: u32) -> Option<Port> {
        self.number(column)
            .filter(|&number| number != 0)
            .map(|number| Port::from_bits(number as u8))
    }

    fn text(&self, column: u32) -> &str {
        if let Some(Cell::Text(text)) = self.cells.get(&column) { text } else { "" }
    }

    fn prefixes(&self, column: u32) -> Result<Vec<Prefix>> {
        self.text(column)
            .split_whitespace()
            .map(|word| word.parse().map_err(Error::input))
            .collect()
    }

    fn create(&self, client: &Client) -> Result<()> {
        let missing = |what| Error::input(format!("the row needs its {what}"));
        let node = || {
            let node: NodeRef = Some(self.text(2))
                .filter(|name| !name.is_empty())
                .ok_or(missing("node"))?
                .parse()
                .map_err(Error::input)?;
            client.status()?.peers.resolve(&node).map_err(Error::input)
        };
        let entry = match self.index {
            Index::Entry(Key::Label(incoming)) => Entry::Label {
                incoming,
                outgoing: Label(self.number(2).ok_or(missing("outgoing label"))? as u16),
                port: self.port(3).ok_or(missing("port"))?,
            },
            Index::Entry(Key::Destination(node)) => Entry::Destination {
                node,
                primary: self.port(2).ok_or(missing("primary port"))?,
                secondary: self.port(3),
            },
            Index::Entry(Key::Route(prefix)) => {
                Entry::Route { prefix, target: Target::Node(node()?) }
            }
            Index::Entry(Key::Session(_)) => return Err(Error::input("sessions are read-only")),
            Index::Path(ref name) => {
                let constraints = Constraints {
                    rates: [3, 4].map(|column| Rate(self.number(column).unwrap_or(0).into())),
                    protection: PROTECTIONS[self.number(7).unwrap_or(0) as usize],
                    ..Constraints::to(node()?)
                };
                let path = NewPath {
                    name: name.clone(),
                    fecs: [self.prefixes(5)?, self.prefixes(6)?],
                    constraints,
                };
                return client.add_path(path).map(drop);
            }
        };
        client.add(entry).map(drop)
    }

    pub fn apply(&self, client: &Client) -> Result<()> {
        let status = self.cells.values().find_map(|cell| {
            if let &Cell::Status(is_wanted) = cell { Some(is_wanted) } else { None }
        });
        match (status, &self.index) {
            (None, _) => {
                Err(Error::input("a row is set whole, with its status: createAndGo or destroy"))
            }
            (Some(true), _) => self.create(client),
            (Some(false), &Index::Entry(key)) => client.delete(key).map(drop),
            (Some(false), Index::Path(name)) => client.delete_path(name.clone()),
        }
    }
}
