//! The queue under our shaper: a pfifo_fast, whose three bands are isolation's lanes, or a plain FIFO.

use super::{
    link::{Link, queue_length_change},
    netlink::Netlink,
    qdisc::{self, Handle},
    shaper::{OUR_HANDLE, Shaper},
};
use anyhow::{Context, Result};
use netlink_packet_core::{DefaultNla, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{RouteNetlinkMessage, tc::TcAttribute};

const PARENT: Handle = Handle(OUR_HANDLE.0 | 1);
/// The kernel replaces a qdisc only with one of another handle, so ours take turns.
const HANDLES: [Handle; 2] = [Handle(0xa9a1_0000), Handle(0xa9a2_0000)];
/// The most packets in a band. Newer kernels refuse a longer txqueuelen.
const LONGEST: u32 = i16::MAX as u32;

#[derive(Default)]
pub struct Lanes {
    /// The packets that each holds; `None` while there are none.
    length: Option<u32>,
}

impl Lanes {
    pub fn exist(&self) -> bool {
        self.length.is_some()
    }

    /// Makes, resizes or removes the lanes. That loses what waits in them, so whatever can wait is
    /// only done at a moment when they are empty.
    pub fn fit(
        &mut self,
        netlink: &mut Netlink,
        link: &Link,
        shaper: &Shaper,
        are_wanted: bool,
    ) -> Result<()> {
        if !are_wanted && !self.exist() {
            return Ok(());
        }
        let child = qdisc::under(netlink, link.index, PARENT)?;
        if child.as_ref().is_some_and(|child| !HANDLES.contains(&child.handle)) {
            // Somebody has put a qdisc of their own there.
            self.length = None;
            return Ok(());
        }
        self.length = self.length.filter(|_| child.as_ref().is_some_and(|child| child.kind == "pfifo_fast"));
        let needed = (shaper.buffer_bytes / shaper.max_frame_bytes).min(LONGEST);
        let is_empty = child.as_ref().is_none_or(|child| child.stats.backlog_packets == 0);
        let fits = |length: u32| are_wanted && (needed / 2..=needed * 4).contains(&length);
        if self.length.is_some_and(|length| fits(length) || !is_empty) {
            return Ok(());
        }

        let handle = HANDLES[usize::from(child.is_some_and(|child| child.handle == HANDLES[0]))];
        let mut request = qdisc::message(link.index, PARENT, handle);
        request.attributes = if are_wanted {
            vec![TcAttribute::Kind("pfifo_fast".into())]
        } else {
            let limit = DefaultNla::new(libc::TCA_OPTIONS, shaper.buffer_bytes.to_ne_bytes().into());
            vec![TcAttribute::Kind("bfifo".into()), TcAttribute::Other(limit)]
        };
        // A pfifo_fast takes its length from the device's txqueuelen when it is made.
        let before =
            Link::with_activity(netlink, link.index)?.map_or(0, |(_, activity)| activity.queue_length);
        let changes = vec![
            (queue_length_change(link.index, needed), 0),
            (RouteNetlinkMessage::NewQueueDiscipline(request), NLM_F_CREATE | NLM_F_REPLACE),
            (queue_length_change(link.index, before), 0),
        ];
        netlink
            .change_all(changes)
            .with_context(|| format!("cannot make lanes on {}; try --isolate off", link.name))?;
        self.length = are_wanted.then_some(needed);
        Ok(())
    }
}
