//! Lines to a file or pipe that may be slow. Whoever writes never waits: what does not fit is lost.

use std::{
    io::{self, Write},
    sync::mpsc::{Receiver, SyncSender, channel, sync_channel},
    time::Duration,
};

const QUEUED_LINES: usize = 4096;
/// At exit, a reader that does not read gets this long.
const FLUSH_PATIENCE: Duration = Duration::from_millis(300);

/// `None` ends the thread.
#[derive(Clone)]
pub struct Sink(SyncSender<Option<String>>);

/// Writes out what is queued when it is dropped.
pub struct SinkThread {
    sink: Sink,
    ended: Receiver<()>,
}

impl Sink {
    pub fn spawn(
        mut destination: impl Write + Send + 'static,
        on_error: impl FnOnce(io::Error) + Send + 'static,
    ) -> (Self, SinkThread) {
        let (sender, lines) = sync_channel::<Option<String>>(QUEUED_LINES);
        let (running, ended) = channel();
        std::thread::spawn(move || {
            let _running = running;
            let mut lines = lines.into_iter().map_while(|line| line);
            if let Err(error) = lines.try_for_each(|line| destination.write_all((line + "\n").as_bytes())) {
                on_error(error);
            }
        });
        (Self(sender.clone()), SinkThread { sink: Self(sender), ended })
    }

    pub fn line(&self, line: String) {
        self.try_line(line);
    }

    /// Says whether there was room.
    pub fn try_line(&self, line: String) -> bool {
        self.0.try_send(Some(line)).is_ok()
    }
}

impl Drop for SinkThread {
    fn drop(&mut self) {
        let _ = self.sink.0.try_send(None);
        let _ = self.ended.recv_timeout(FLUSH_PATIENCE);
    }
}
