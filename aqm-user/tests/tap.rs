//! The tap, which times round trips.

mod support;

use aqm_common::{echoes::Echoes, fixed::Ticks};
use support::{eventually, frames::*, rig::Rig};

/// A segment with these 1,000 bytes from sequence number 1, and the ACK that comes back for it.
fn exchange(is_ipv6: bool, options: [&[u8]; 2], acknowledged: u32) -> [Vec<u8>; 2] {
    [0, 1].map(|way| {
        let mut segment = tcp(4000, 1, ACK, 0);
        segment[8..12].copy_from_slice(&acknowledged.to_be_bytes());
        segment[12] += 4 * options[way].len() as u8;
        segment[..4].rotate_left(2 * way);
        segment.extend(options[way].iter().chain(&vec![7; 1000 * (1 - way)]));
        let (mut packet, addresses) = match is_ipv6 {
            true => (ipv6(0, &[], TCP, &segment), 8..40),
            false => (Ipv4::default().around(TCP, &segment), 12..20),
        };
        packet[addresses.clone()].rotate_left(way * addresses.len() / 2);
        packet
    })
}

/// The TCP options of a packet that leaves, and those of its answer.
type Options<'a> = [&'a [u8]; 2];

#[test]
fn a_round_trip_is_timed_alike_behind_any_link_header() {
    let (asking, answering) = ([1, 1, 8, 10, 0, 0, 0, 3, 0, 0, 0, 0], [1, 1, 8, 10, 0, 0, 0, 4, 0, 0, 0, 3]);
    let sack = [1, 1, 5, 10, 0, 0, 0, 1, 0, 0, 3, 233];
    let cases: [(Options<'_>, u32, Option<u32>); 4] = [
        ([&[], &[]], 1001, Some(0)),
        ([&asking, &answering], 5, Some(4)),
        ([&[], &sack], 5, Some(0)),
        ([&[], &[]], 5, None),
    ];
    let links = [None, Some((0, false)), Some((1, false)), Some((2, true))];
    for (options, acknowledged, peer_clock) in cases {
        for (is_ipv6, link) in links.into_iter().flat_map(|link| [(false, link), (true, link)]) {
            let echoes: Echoes = bytemuck::Zeroable::zeroed();
            echoes.lacks_link_header.set(link.is_none().into());
            let times = [Ticks(1 << 40), Ticks(1 << 41)];
            for (packet, now) in exchange(is_ipv6, options, acknowledged).into_iter().zip(times) {
                let frame = link.map_or(packet.clone(), |(tags, pppoe)| framed(&packet, tags, pppoe));
                echoes.observe(&frame[..], now == times[0], now, 0);
            }
            let echo = (echoes.count.get() == 1).then(|| echoes.get(0));
            let found = echo.map(|echo| ([echo.left, echo.arrived].map(Ticks::coarse), echo.peer_clock));
            let wanted = peer_clock.map(|clock| (times.map(Ticks::coarse), clock));
            assert_eq!(found, wanted, "{options:?}, IPv6: {is_ipv6}, {link:?}");
        }
    }
}

#[test]
fn both_directions_share_one_socket_for_as_long_as_either_needs_it() {
    let rig = Rig::new();
    let sockets = || {
        let list = rig.near.within(|| Ok(std::fs::read_to_string("/proc/thread-self/net/packet")?));
        list.unwrap().lines().count() - 1
    };
    let running = rig.attach_line("eth0 --upload auto --download auto");
    assert_eq!(sockets(), 1);
    rig.aqm("detach eth0 --hook egress").ok();
    assert_eq!(sockets(), 1);
    rig.aqm("switch eth0 --upload auto").ok();
    rig.ip("link delete eth0");
    eventually("the socket ends with its link", || sockets() == 0);
    rig.connect();
    eventually("both are back", || running.log().matches("attached to").count() == 5);
    assert_eq!(sockets(), 1);

    // Three programs have been loaded, each of which reads 30 MB of the kernel's types.
    let status = std::fs::read_to_string(format!("/proc/{}/status", running.process.0.id())).unwrap();
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.split_whitespace().next());
    support::assert_in(kilobytes.and_then(|text| text.parse::<f64>().ok()), ..16_000.0);
}
