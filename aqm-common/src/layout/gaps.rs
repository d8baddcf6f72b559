//! What TCP loses on the line, as a tap of the interface sees it. A policer drops packets and delays none.
//!
//! A download that the line has lost leaves a gap in its flow's sequence numbers. An upload that it has lost
//! passes the tap a second time. One that we have dropped ourselves leaves a gap first, and then fills it.

use crate::word::Word;
use bytemuck::Zeroable;

const FLOWS: usize = 512;

#[repr(C)]
#[derive(Zeroable)]
pub struct Gaps {
    /// Not zero once anybody has asked for them.
    are_followed: Word,
    /// The bytes so far that a flow has skipped, and that it has gone back for.
    skipped: Word,
    repeated: Word,
    /// A flow's hash in the high half, and the highest number that it has reached in the low.
    ends: [Word; FLOWS],
}

impl Gaps {
    /// Forgets all flows. What they sent while nobody looked would pass for a gap.
    pub fn start(&self) {
        self.are_followed.set(1);
        self.ends.iter().chain([&self.skipped, &self.repeated]).for_each(|word| word.set(0));
    }

    pub(super) fn lost(&self, is_of_uploads: bool) -> i64 {
        let skipped = self.skipped.get() as i64;
        if is_of_uploads { self.repeated.get() as i64 - skipped } else { skipped }
    }

    #[inline(always)]
    pub(super) fn are_followed(&self) -> bool {
        self.are_followed.get() != 0
    }

    /// For a segment with `bytes` of data from `sequence` on. A SYN starts its flow anew.
    #[inline(always)]
    pub(super) fn note(&self, flow: u32, sequence: u32, bytes: u32, is_syn: bool) {
        let place = &self.ends[flow as usize % FLOWS];
        let (known, end) = (place.get(), sequence.wrapping_add(bytes));
        if (known >> 32) as u32 == flow && !is_syn {
            let gap = sequence.wrapping_sub(known as u32) as i32;
            if gap > 0 {
                self.skipped.add(gap as u64);
            } else if gap < 0 {
                self.repeated.add(bytes.min(gap.unsigned_abs()).into());
            }
            if end.wrapping_sub(known as u32) as i32 <= 0 {
                return;
            }
        }
        place.set(u64::from(flow) << 32 | u64::from(end));
    }
}

#[test]
fn our_own_drops_are_no_loss_of_the_lines() {
    let lost = |is_of_uploads: bool, numbers: &[u32]| {
        let gaps = Gaps::zeroed();
        gaps.start();
        let sequence = |number: &u32| (100 * number).wrapping_sub(250);
        numbers.iter().for_each(|number| gaps.note(7, sequence(number), 100, false));
        gaps.lost(is_of_uploads)
    };
    let (late, twice) = ([0, 1, 3, 4, 2, 5], [0, 1, 2, 3, 4, 2, 5]);
    assert_eq!(
        [lost(true, &late), lost(true, &twice), lost(false, &late), lost(false, &twice)],
        [0, 100, 100, 0]
    );
}
