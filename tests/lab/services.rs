//! The packet, bitstream and virtual channel access services, as ground software uses them.

use std::{
    fs::File,
    io::{Read, Write},
    net::{Ipv4Addr, TcpStream, UdpSocket},
    thread,
};

use ccsds::framing::{DecodedFrame, Frame, decode_framed_packets};
use pcap_file::pcapng::{Block, PcapNgReader};
use serde_json::{Value, json};

use crate::{
    needs_root,
    rig::{WAIT_TIMEOUT, eventually, lab::Lab, stream::socket},
};

const KINDS: [(u16, &str); 3] = [(2, "packet"), (3, "bitstream"), (4, "access")];
/// The data field of a frame of 223 octets with a FECF.
const FIELD: usize = 163;

/// Each kind has a channel of its own, on one label path, and the port 5000 more than that.
fn lab(protocol: &str) -> Lab {
    let services = |ends: &dyn Fn(u16) -> String| {
        let one = |(channel, kind)| {
            format!(
                "{{ channel = {channel}, kind = '{kind}', protocol = '{protocol}', {} }}",
                ends(5000 + channel)
            )
        };
        KINDS.map(one).join(", ")
    };
    let near = services(&|port| {
        format!("listen = '127.0.0.1:{port}', label = 20, port = 1, bandwidth_mbps = 2")
    });
    let far = services(&|port| match protocol {
        "udp" => format!("deliver = '127.0.0.1:{port}'"),
        _ => format!("listen = '127.0.0.1:{port}', to = 'gw-a'"),
    });
    let text = format!(
        r#"network = {{ frame_length = 223, fecf = true }}
        oam = {{ interval_ms = 0 }}
        link = [{{ a = "gw-a", b = "sat" }}, {{ a = "sat", b = "gw-b" }}]
        node = [
            {{ name = "gw-a", role = "gateway", service = [{near}] }},
            {{ name = "sat", role = "satellite", label = [{{ in = 20, out = 0xFFFF, port = 2 }}] }},
            {{ name = "gw-b", role = "gateway", service = [{far}] }},
        ]"#
    );
    Lab::from_scenario(&text, "")
}

/// A Space Packet, or for the access service a data field.
fn unit(kind: &str, number: u16) -> Vec<u8> {
    let length = if kind == "access" { FIELD } else { 7 + usize::from(number) * 37 % 700 };
    let mut unit = [5, 0xC000 | number, length as u16 - 7].map(u16::to_be_bytes).concat();
    let mut random = fastrand::Rng::with_seed(number.into());
    unit.resize_with(length, || random.u8(..));
    unit
}

fn status(lab: &Lab, gateway: &str, channel: u16) -> Value {
    let all = lab.node(gateway, "show services --json").json();
    all["services"]
        .as_array()
        .unwrap()
        .iter()
        .find(|each| each["channel"] == channel)
        .unwrap()
        .clone()
}

fn read(socket: &UdpSocket, length: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut buffer = [0; 2048];
    while bytes.len() < length {
        let count = socket.recv(&mut buffer).unwrap();
        bytes.extend(&buffer[..count]);
    }
    bytes
}

#[test]
fn by_tcp_octets_come_out_as_they_went_in() {
    needs_root!();
    let lab = lab("tcp");
    for (channel, kind) in KINDS {
        let [mut near, mut far] = ["gw-a", "gw-b"].map(|name| {
            lab.inside(name, || TcpStream::connect((Ipv4Addr::LOCALHOST, 5000 + channel))).unwrap()
        });
        let sent: Vec<u8> = (0..300).flat_map(|number| unit(kind, number)).collect();
        thread::scope(|scope| {
            for mut stream in [&near, &far] {
                stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
                let sent = &sent;
                scope.spawn(move || {
                    for part in sent.chunks(997) {
                        stream.write_all(part).unwrap();
                    }
                });
            }
        });
        for stream in [&mut far, &mut near] {
            let mut received = vec![0; sent.len()];
            stream.read_exact(&mut received).unwrap();
            assert!(received == sent, "{kind}");
        }
        if kind == "packet" {
            near.write_all(b"GET / HTTP/1.1\r\n").unwrap();
            assert_eq!(near.read(&mut [0]).unwrap(), 0, "what is no packet ends the connection");
            assert_eq!(status(&lab, "gw-a", channel)["refused"], 1);
        }
    }
}

#[test]
fn by_udp_a_gap_is_reported_where_it_is() {
    needs_root!();
    let lab = lab("udp");
    let near = socket(&lab, "gw-a", (Ipv4Addr::LOCALHOST.into(), 0));
    for (channel, kind) in KINDS {
        let far = socket(&lab, "gw-b", (Ipv4Addr::LOCALHOST.into(), 5000 + channel));
        let send = |bytes: &[u8]| near.send_to(bytes, far.local_addr().unwrap()).unwrap();
        let pass = |number| {
            assert_eq!(read(&far, send(&unit(kind, number))), unit(kind, number), "{kind}")
        };
        (0..40).for_each(pass);
        let cut = || lab.link("sat", "gw-b")["frames"]["cut"].as_u64().unwrap();
        eventually("all has arrived", &status(&lab, "gw-a", channel)["frames_sent"], || {
            status(&lab, "gw-b", channel)["frames_received"].take()
        });
        let before = cut();
        lab.orbway("lab link sat gw-b down").ok();
        send(&unit(kind, 1));
        eventually("a frame is lost", &(before + 1), cut);
        lab.orbway("lab link sat gw-b up").ok();
        pass(2);
        let offset: usize = (0..40).map(|number| unit(kind, number).len()).sum();
        assert_eq!(
            status(&lab, "gw-b", channel)["last_gaps"],
            json!([{ "offset": offset, "origin": 1, "frames": 1 }])
        );
        if kind != "bitstream" {
            send(&unit(kind, 3)[..100]);
            eventually("a part is refused", &json!(1), || {
                status(&lab, "gw-a", channel)["refused"].take()
            });
        }
    }
    assert!(lab.node("gw-b", "show services").ok().contains("GAP AFTER OCTETS"));
}

#[test]
fn the_ccsds_crate_reads_the_packets_out_of_captured_frames() {
    needs_root!();
    let lab = lab("udp");
    let near = socket(&lab, "gw-a", (Ipv4Addr::LOCALHOST.into(), 0));
    let packets = (0..30).map(|number| unit("packet", number));
    let frames = packets.clone().flatten().count().div_ceil(FIELD - 2);
    let file = lab.capture("sat gw-b", frames, || {
        near.send_to(&packets.clone().flatten().collect::<Vec<_>>(), (Ipv4Addr::LOCALHOST, 5002))
            .unwrap();
    });
    let mut capture = PcapNgReader::new(File::open(file).unwrap()).unwrap();
    let mut frames = Vec::new();
    while let Some(block) = capture.next_block() {
        if let Block::EnhancedPacket(packet) = block.unwrap() {
            frames.push(Frame::decode(packet.data[14..].into()).unwrap());
        }
    }
    for (count, Frame { header, .. }) in (0..).zip(&frames) {
        assert_eq!((header.version, header.scid, header.vcid, header.counter), (1, 2, 2, count));
    }
    let frames =
        frames.into_iter().map(|frame| DecodedFrame { frame, missing: 0, integrity: None });
    let theirs = decode_framed_packets(frames, 52, 2)
        .map(|each| each.packet)
        .filter(|packet| packet.header.apid == 5);
    assert!(theirs.map(|packet| packet.data).eq(packets));
}

#[test]
fn a_frame_for_a_service_whose_daemon_is_down_is_counted() {
    needs_root!();
    let lab = lab("udp");
    let (channel, kind) = KINDS[0];
    lab.orbway("lab node gw-b kill").ok();
    let near = socket(&lab, "gw-a", (Ipv4Addr::LOCALHOST.into(), 0));
    near.send_to(&unit(kind, 0), (Ipv4Addr::LOCALHOST, 5000 + channel)).unwrap();
    eventually("it has left", &true, || lab.sent("sat", 2) > 0);
    lab.orbway("lab node gw-b start").ok();
    assert!(lab.drops("gw-b")["no_slow_path"] > 0);
}
