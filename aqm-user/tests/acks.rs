//! Which ACKs the loaded program thins out.

mod support;

use aqm_user::{kernel::Hook, laws::Shape, units::Rate};
use support::frames::{self, ACK, Ipv4, Loaded, TCP};

const TIMESTAMPS: [u8; 12] = [1, 1, 8, 10, 0, 0, 0, 1, 0, 0, 0, 2];

#[derive(Clone, Copy, Debug)]
struct Ack {
    flags: u8,
    window: u16,
    options: &'static [u8],
    payload: usize,
    tos: u8,
}

const BARE: Ack = Ack { flags: ACK, window: 500, options: &TIMESTAMPS, payload: 0, tos: 0 };

impl Ack {
    fn frame(self, number: u32, is_ipv6: bool) -> Vec<u8> {
        let mut segment =
            [frames::tcp(1, 1, self.flags, 0), self.options.into(), vec![0; self.payload]].concat();
        segment[8..12].copy_from_slice(&number.to_be_bytes());
        segment[12] = 4 * (20 + self.options.len() as u8);
        segment[14..16].copy_from_slice(&self.window.to_be_bytes());
        let v4 = Ipv4 { tos: self.tos, ..Ipv4::default() };
        let packet =
            if is_ipv6 { frames::ipv6(self.tos, &[], TCP, &segment) } else { v4.around(TCP, &segment) };
        frames::framed(&packet, 0, is_ipv6)
    }
}

#[test]
fn only_a_bare_ack_just_after_another_is_dropped() {
    let mut loaded = Loaded::new(Hook::Egress, &frames::plan(Shape::flat(0.0), Rate(1e9)));
    let shared = loaded.program.shared().clone();
    let mut passes = |ack: Ack, number: u32, is_ipv6: bool| loaded.run(&ack.frame(number, is_ipv6)).is_some();
    shared.acks.gap.set(u64::MAX);
    assert!(passes(BARE, 1, false) && passes(BARE, 2, false));
    shared.acks.expires.set(u64::MAX);

    let mut number = u32::MAX - 50_000;
    let mut next = |step: u32| {
        number = number.wrapping_add(step);
        number
    };
    for is_ipv6 in [false, true] {
        let sack = &[1, 1, 5, 10, 0, 0, 0, 1, 0, 0, 0, 2];
        let others = [Ack { options: sack, ..BARE }, Ack { payload: 1, ..BARE }, Ack { tos: 3, ..BARE }];
        let windows = [0, 900].map(|window| Ack { window, ..BARE });
        let flagged =
            [0x01, 0x02, 0x04, 0x08, 0x20, 0x40, 0x80].map(|flag| Ack { flags: ACK | flag, ..BARE });
        for news in others.into_iter().chain(windows).chain(flagged) {
            assert!(passes(BARE, next(100_000), is_ipv6) && !passes(BARE, next(100), is_ipv6));
            assert!(passes(news, next(100), is_ipv6) && passes(BARE, next(100), is_ipv6), "{news:?}");
        }
        assert!(!passes(Ack { options: &[], ..BARE }, next(100), is_ipv6));
        assert!((0..3).all(|_| passes(BARE, next(0), is_ipv6)), "a duplicate was dropped");
        assert_eq!((0..64).filter(|_| passes(BARE, next(2896), is_ipv6)).count(), 8);
    }
    shared.acks.gap.set(1);
    assert!(passes(BARE, next(100), true));
}
