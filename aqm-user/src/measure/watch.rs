//! Samples one direction of an interface. It has a packet socket, and changes nothing on the interface.

use super::gauge::{Gauge, Sample};
use crate::{
    autorate::DelayMeter,
    daemon::client::Daemon,
    kernel::{self, Hook, link::Link, program::Program, tap::Tap},
    status::Status,
    steering::Trips,
    units::Seconds,
};
use anyhow::Result;
use socket2::Socket;
use std::sync::Arc;

const BETWEEN_QUESTIONS: Seconds = Seconds(0.2);

pub struct Watch {
    pub gauge: Gauge,
    /// Of the daemon that manages this direction.
    pub status: Option<Status>,
    daemon: Option<Daemon>,
    asked: f64,
    is_download: bool,
    tap: Tap,
    _socket: Arc<Socket>,
    trips: Trips,
    meter: DelayMeter,
}

impl Watch {
    pub fn start(link: &Link, is_download: bool) -> Result<Self> {
        let hooks = Hook::ALL.into_iter().filter(|hook| (*hook != Hook::Egress) == is_download);
        let daemon = hooks.filter_map(|hook| Daemon::find(&link.name, Some(hook)).ok()?).next();
        let tap = Tap::load(&mut Program::maps_only()?)?;
        let trips = Trips::start(tap.echoes(), is_download);
        tap.echoes().is_weighing.set(1);
        let _socket = tap.open(link)?;
        let (gauge, meter) = (Gauge::new(is_download), DelayMeter::watching(is_download));
        Ok(Self { gauge, status: None, daemon, asked: f64::MIN, is_download, tap, _socket, trips, meter })
    }

    pub fn sample(&mut self) {
        let clock = || Seconds::from(kernel::now()).0;
        if let Some(daemon) = self.daemon.as_ref().filter(|_| clock() - self.asked >= BETWEEN_QUESTIONS.0) {
            let answer = daemon.status();
            self.daemon.take_if(|_| answer.is_err());
            (self.status, self.asked) = (answer.ok().filter(|status| status.state == "active"), clock());
        }
        let (echoes, now, status) = (self.tap.echoes(), clock(), self.status.as_ref());
        let [bits, in_large_packets] =
            [&echoes.weighed, &echoes.weighed_large].map(|bytes| 8.0 * bytes.get() as f64);
        self.trips.take(echoes, now).for_each(|trip| self.meter.add(&trip));
        self.gauge.add(Sample {
            now,
            bits,
            in_large_packets,
            lost: 8.0 * echoes.lost(!self.is_download) as f64,
            reading: self.meter.read(now).map(|reading| (reading.at, Seconds(reading.delay.0.max(0.0)))),
            own_delay: Seconds(status.map_or(0.0, |status| status.light_delay_ms / 1e3)),
            is_held_back: status.is_some_and(Status::is_full),
        });
    }
}
