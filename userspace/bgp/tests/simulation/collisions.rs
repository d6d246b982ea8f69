//! Two connections that cross while a speaker restarts, message by message.

use std::time::{Duration, Instant};

use orbway_bgp::{
    Asn, ConnectionId, Event, Reach, Speaker,
    config::Membership,
    packet::{Format, GracefulRestart, Message, Notification, Open},
};
use orbway_routes::Target;

use crate::{
    network::{address, config, neighbor},
    sessions::messages,
    wire::{VALID, update},
};

/// A speaker whose one neighbour, router 2 of AS 2, is played by the test.
struct Subject {
    speaker: Speaker,
    now: Instant,
}

impl Subject {
    fn new(number: u8) -> Self {
        let config = config(number, 1, &neighbor(2, 2, "import = 'all'; export = 'all'"));
        let membership = Membership { node: None, registers: Vec::new(), secret: Vec::new() };
        let now = Instant::now();
        Self { speaker: Speaker::new(config, &membership, false, false, 1, now), now }
    }

    fn incoming(&mut self) -> ConnectionId {
        self.speaker.accept(address(2), [Some(address(1)), None], self.now).unwrap()
    }

    fn outgoing(&mut self) -> ConnectionId {
        self.now += Duration::from_secs(2);
        self.speaker.handle_timeout(self.now);
        let dial = |event| if let Event::Dial(id, _) = event { Some(id) } else { None };
        let id = std::iter::from_fn(|| self.speaker.poll_event()).find_map(dial).unwrap();
        self.speaker.connected(id, [Some(address(1)), None], self.now);
        id
    }

    fn hear_bytes(&mut self, id: ConnectionId, bytes: &[u8]) {
        let reach = |_| Some(Reach { target: Target::Blackhole, cost: 1 });
        self.speaker.handle_input(id, bytes, &reach, self.now);
    }

    fn hear(&mut self, id: ConnectionId, all: &[Message]) {
        let mut bytes = Vec::new();
        for message in all.iter() {
            message.encode(&mut bytes, Format::default());
        }
        self.hear_bytes(id, &bytes);
    }

    fn confirms(&mut self, id: ConnectionId) -> bool {
        let mut bytes = Vec::new();
        self.speaker.poll_transmit(id, &mut bytes, self.now);
        messages(&bytes).iter().any(|message| matches!(message, Message::Keepalive))
    }

    fn routes(&mut self) -> usize {
        self.speaker.take_routes().count()
    }

    /// One that has a route from the neighbour, which has died.
    fn helping() -> Self {
        let mut subject = Self::new(1);
        let id = subject.incoming();
        subject.hear(id, &[open(false), Message::Keepalive]);
        subject.hear_bytes(id, &[update(&[], VALID, &[8, 1]), update(&[], &[], &[])].concat());
        subject.speaker.closed(id, "killed", subject.now);
        assert_eq!(subject.routes(), 1);
        subject
    }
}

fn open(has_restarted: bool) -> Message {
    Message::Open(Open {
        asn: Asn(2),
        hold_time: 90,
        id: [0, 0, 0, 2].into(),
        families: [true, false],
        wide: true,
        refreshes: false,
        restart: Some(GracefulRestart {
            has_restarted,
            seconds: 120,
            forwarding: [Some(true), None],
        }),
        add_path: Default::default(),
        is_satellite: false,
    })
}

#[test]
fn only_the_connection_that_stays_is_confirmed() {
    for (number, order) in [(1, [0, 1]), (1, [1, 0]), (3, [0, 1]), (3, [1, 0])] {
        let mut subject = Subject::new(number);
        let both = [subject.outgoing(), subject.incoming()];
        let mut confirmed = [false; 2];
        for index in order {
            subject.hear(both[index], &[open(false)]);
            confirmed[index] = subject.confirms(both[index]);
        }
        assert_eq!(confirmed, [number > 2, number < 2], "router {number}, {order:?}");
    }
}

#[test]
fn a_connection_that_has_long_been_silent_keeps_no_other_out() {
    let mut subject = Subject::new(3);
    subject.outgoing();
    subject.now += Duration::from_secs(10);
    let id = subject.incoming();
    subject.hear(id, &[open(false)]);
    assert!(subject.confirms(id));
}

#[test]
fn a_restarted_peers_second_connection_is_no_second_restart() {
    let mut subject = Subject::helping();
    let first = subject.outgoing();
    subject.hear(first, &[open(true), Message::Keepalive]);
    let second = subject.incoming();
    subject.hear(second, &[open(true)]);
    assert_eq!((subject.routes(), subject.confirms(second)), (1, false));

    // The peer may choose the other one.
    subject.hear(first, &[Message::Notification(Notification::COLLISION)]);
    assert_eq!(subject.routes(), 1);
    subject.now += Duration::from_secs(400);
    subject.speaker.handle_timeout(subject.now);
    assert_eq!(subject.routes(), 0, "it did not come back");
}
