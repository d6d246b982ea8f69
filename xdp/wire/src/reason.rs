//! Why the XDP programs did not forward a packet.
//!
//! A reason's number is its counter's index, and counters outlive the daemon: add new reasons at
//! the end.

macro_rules! reasons {
    ($(#[$doc:meta])* $type:ident { $($variant:ident $name:literal $meaning:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        #[repr(u8)]
        pub enum $type {
            $(#[doc = $meaning] $variant,)*
        }

        impl $type {
            /// Every reason, in the order of their counters.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The name in counters and JSON.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            /// One sentence for an operator.
            pub const fn meaning(self) -> &'static str {
                match self {
                    $(Self::$variant => $meaning,)*
                }
            }
        }
    };
}

reasons! {
    /// Why a packet was dropped.
    DropReason {
        Truncated "truncated" "Shorter than its headers say",
        WrongPort "wrong_port" "A satellite frame on a port that is not a satellite port",
        BadFrameLength "bad_frame_length" "Not the network's frame length",
        BadVersion "bad_version" "Not an AOS frame, or an unknown extended control field",
        IdleFrame "idle_frame" "A frame with nothing to forward",
        HopLimit "hop_limit" "The frame's hop limit ran out",
        UnknownLabel "unknown_label" "No entry for the label",
        UnknownDestination "unknown_destination" "No entry for the destination node",
        UnknownSession "unknown_session" "No entry for the multicast session",
        PortDown "port_down" "Every port that the entry names is down",
        NotGateway "not_gateway" "A frame ends here, but this node does not route IP",
        UnknownChannel "unknown_channel" "A frame ends here on a virtual channel with no service",
        NotOnePacket "not_one_packet" "The frame holds part of a packet, or several",
        BadEncapsulation "bad_encapsulation" "The frame's packet is not encapsulated IP",
        BadIpHeader "bad_ip_header" "Wrong IP version or impossible lengths",
        BadIpChecksum "bad_ip_checksum" "Wrong IPv4 header checksum",
        BadAddress "bad_address" "Addresses that cannot have crossed the satellite network this way",
        Blackhole "blackhole" "The route says to drop it",
        TtlExpired "ttl_expired" "A multicast packet's TTL ran out",
        TooBig "too_big" "Over the MTU, where the kernel cannot fragment it or answer",
        Unresolved "unresolved" "The next hop has not answered ARP or neighbour discovery",
        NoRoom "no_room" "The driver's buffer has no room for the frame's headers or padding",
        NoWayRound "no_way_round" "A datagram has been all round a failure, and found no way on",
        BadFecf "bad_fecf" "The frame was damaged on its way",
        NoSlowPath "no_slow_path" "It needs the slow path, but the daemon is not running",
        Policed "policed" "Over the bandwidth of its label path",
        Duplicate "duplicate" "The second copy of a frame on a path with 1+1 protection",
        OffTree "off_tree" "A multicast frame that did not come from its tree's parent, or is back at its origin",
        ClassBestEffort "class_best_effort" "Best effort that the port's rate has no room for",
        ClassExpedited "class_expedited" "Expedited traffic over its share of the port's rate",
        ClassReserved "class_reserved" "Reserved paths together send more than the port's rate",
        ClassControl "class_control" "Control traffic over its share, which the port's rate has no room for",
        StageFull "stage_full" "Too much is waiting to be packed or unpacked",
        Incomplete "incomplete" "The frame with the rest of this packet never came",
    }
}

reasons! {
    /// Why a packet was handed to the kernel.
    PassReason {
        NotRouted "not_routed" "Not for a router: ARP, link-local, another protocol or another station's",
        Local "local" "For this machine",
        KernelRoute "kernel_route" "A route that only the kernel can follow",
        NoRoute "no_route" "No route: the kernel answers",
        TtlExpired "ttl_expired" "The TTL ran out: the kernel answers",
        TooBig "too_big" "Over the MTU: the kernel fragments it or answers",
        Options "options" "IP options that the kernel processes",
        Unresolved "unresolved" "The kernel holds it while it resolves the next hop",
    }
}
