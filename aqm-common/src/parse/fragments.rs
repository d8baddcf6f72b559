//! Only the first fragment of a packet has its ports. The others must still follow it into its flow's queue.

use crate::{packet::Headers, word::Word};
use bytemuck::Zeroable;

const REMEMBERED: usize = 64;

/// For the latest first fragments: a key from addresses and identification, and the flow's hash below it.
#[repr(C)]
#[derive(Zeroable)]
pub struct Fragments([Word; REMEMBERED]);

impl Fragments {
    /// The hash of the packet's flow.
    #[inline(always)]
    pub(crate) fn flow_of(&self, headers: &Headers) -> u32 {
        if headers.fragment == 0 {
            return headers.flow();
        }
        let key = Headers { ports: headers.fragment >> 2, ..*headers }.flow();
        let memory = &self.0[key as usize % REMEMBERED];
        if !headers.is_later_fragment() {
            memory.set(u64::from(key) << 32 | u64::from(headers.flow()));
        }
        let known = memory.get();
        if (known >> 32) as u32 == key { known as u32 } else { headers.flow() }
    }
}
