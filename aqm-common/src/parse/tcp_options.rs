//! TCP's timestamps, and the number that an ACK names.

use crate::packet::Frame;

const PAD: u8 = 1;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
/// How nearly every sender starts its options (RFC 7323, appendix A).
const USUAL_START: u32 = u32::from_ne_bytes([PAD, PAD, TIMESTAMPS, 10]);
const MOST_OPTIONS: u64 = 6;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Marks {
    /// The sender's own, and the one that it gives back.
    pub timestamps: Option<[u32; 2]>,
    /// The end of what has just got to the sender. After a loss, that is the end of the first SACK block.
    pub reached: u32,
}

impl Marks {
    /// Of the TCP header that lies from `start` to `end`.
    #[inline(always)]
    pub fn read(frame: &(impl Frame + ?Sized), start: u32, end: u32) -> Option<Self> {
        let (mut marks, mut offset) = (Self::default(), start + 20);
        if end < start + 32 {
            marks.reached = u32::from_be(frame.read(start as usize + 8)?);
        } else {
            let [reached, _, _, first, own, echoed]: [u32; 6] = frame.read(start as usize + 8)?;
            marks.reached = u32::from_be(reached);
            if first == USUAL_START {
                (marks.timestamps, offset) = (Some([own, echoed].map(u32::from_be)), start + 32);
            }
        }
        let mut seen = 0;
        // Neither of the two has fewer than ten bytes.
        while offset + 10 <= end && seen < MOST_OPTIONS {
            let [kind, length]: [u8; 2] = frame.read(offset as usize)?;
            if kind == TIMESTAMPS || kind == SACK {
                let words = frame.read::<[u32; 2]>(offset as usize + 2)?.map(u32::from_be);
                if kind == SACK { marks.reached = words[1] } else { marks.timestamps = Some(words) }
            }
            offset += if kind == PAD { 1 } else { u32::from(length) };
            // Hidden from the compiler, which would unroll the loop beyond the room of a socket's program.
            seen = core::hint::black_box(seen + 1);
        }
        Some(marks)
    }
}

#[test]
fn timestamps_and_the_first_sack_block_are_found_in_any_order() {
    let read = |options: &[&[u8]]| {
        let mut header = [0_u8; 60];
        header[11] = 9;
        let end = options.iter().copied().flatten().fold(20, |offset, byte| {
            header[offset] = *byte;
            offset + 1
        });
        Marks::read(&header[..end], 0, end as u32).map(|marks| (marks.timestamps, marks.reached))
    };
    let (stamps, pads, sack) = (&[8, 10, 0, 0, 0, 3, 0, 0, 0, 4], &[1, 1], &[5, 10, 0, 0, 0, 6, 0, 0, 0, 7]);
    let (size, sack_allowed, scale) = (&[2, 4, 5, 180], &[4, 2], &[1, 3, 3, 7]);
    assert_eq!([read(&[]), read(&[size]), read(&[size, scale, pads, sack_allowed])], [Some((None, 9)); 3]);
    assert_eq!(read(&[pads, sack]), Some((None, 7)));
    let (of_linux, of_apple) =
        (read(&[size, sack_allowed, stamps, scale]), read(&[size, scale, pads, stamps]));
    assert_eq!([read(&[pads, stamps]), of_linux, of_apple], [Some((Some([3, 4]), 9)); 3]);
    let both = [read(&[pads, stamps, pads, sack]), read(&[pads, sack, pads, stamps])];
    assert_eq!(both, [Some((Some([3, 4]), 7)); 2]);
}
