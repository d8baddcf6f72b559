//! What a scenario file holds, and the runs that it stands for. `docs/lab.md` describes the keys.

pub mod builtin;
pub mod contender;
mod validate;

use crate::{
    bad_usage,
    units::{PacketRate, Rate, Seconds, Target},
};
use anyhow::Result;
use contender::Contender;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scenario {
    #[serde(skip)]
    pub name: String,
    pub title: String,
    pub notes: String,
    pub duration: Seconds,
    pub warmup: Option<Seconds>,
    pub repeats: u32,
    pub packet_size: u32,
    pub offloads: bool,
    pub target: Target,
    #[serde(rename = "link")]
    pub links: Vec<Link>,
    #[serde(rename = "flows")]
    pub groups: Vec<Group>,
    #[serde(rename = "flood")]
    pub floods: Vec<Flood>,
    #[serde(rename = "event")]
    pub events: Vec<Event>,
    #[serde(rename = "contender")]
    pub contenders: Vec<Contender>,
    pub sweep: Sweep,
    #[serde(rename = "cell")]
    pub cells: Vec<Cell>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            name: String::new(),
            title: String::new(),
            notes: String::new(),
            duration: Seconds(100.0),
            warmup: None,
            repeats: 1,
            packet_size: 1514,
            offloads: false,
            target: Target::Delay(Seconds(0.005)),
            links: Vec::new(),
            groups: Vec::new(),
            floods: Vec::new(),
            events: Vec::new(),
            contenders: Vec::new(),
            sweep: Sweep::default(),
            cells: Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub rate: Rate,
    pub buffer: u32,
    #[serde(default)]
    pub watch: bool,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub count: u32,
    pub rtt: Seconds,
    #[serde(default = "reno")]
    pub cc: String,
    #[serde(default = "yes")]
    pub ecn: bool,
    pub start: Option<Seconds>,
    pub stop: Option<Seconds>,
    #[serde(default)]
    pub on: Vec<[Seconds; 2]>,
    pub ramp: Option<Seconds>,
    pub toggle: Option<Seconds>,
    pub bytes: Option<u64>,
    pub pause: Option<Seconds>,
    pub links: Option<[usize; 2]>,
    #[serde(default)]
    pub local: bool,
}

fn reno() -> String {
    "reno".into()
}

fn yes() -> bool {
    true
}

impl Group {
    /// The node where the flows enter the chain.
    pub fn entry(&self) -> usize {
        self.links.map_or(0, |[first, _]| first - 1)
    }

    pub fn exit(&self, scenario: &Scenario) -> usize {
        self.links.map_or(scenario.links.len(), |[_, last]| last)
    }

    pub fn spells(&self, scenario: &Scenario) -> Vec<[Seconds; 2]> {
        if self.on.is_empty() {
            vec![[self.start.unwrap_or_default(), self.stop.unwrap_or(scenario.duration)]]
        } else {
            self.on.clone()
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flood {
    pub rate: Rate,
    pub packet_size: Option<u32>,
    #[serde(default)]
    pub ecn: bool,
    #[serde(default)]
    pub start: Seconds,
    pub stop: Option<Seconds>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    pub at: Seconds,
    pub rate: Option<Rate>,
    /// Flags for `aqm-user switch`.
    pub switch: Option<String>,
}

/// Changes to the first group of flows and to the watched link.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Cell {
    pub rate: Option<Rate>,
    pub rtt: Option<Seconds>,
    pub flows: Option<u32>,
    pub cc: Option<String>,
    pub ecn: Option<bool>,
}

impl Cell {
    pub fn label(&self) -> String {
        let parts = [
            self.rate.map(|rate| rate.to_string()),
            self.rtt.map(|rtt| rtt.to_string()),
            self.flows.map(|count| format!("{count} flow{}", if count == 1 { "" } else { "s" })),
            self.cc.clone(),
            self.ecn.map(|ecn| if ecn { "ECN" } else { "no ECN" }.into()),
        ];
        parts.into_iter().flatten().collect::<Vec<String>>().join(", ")
    }
}

/// Stands for the cells of every combination.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sweep {
    pub rate: Vec<Rate>,
    pub rtt: Vec<Seconds>,
    pub flows: Vec<u32>,
    pub cc: Vec<String>,
    pub ecn: Vec<bool>,
}

impl Sweep {
    pub fn size(&self) -> usize {
        let lengths = [self.rate.len(), self.rtt.len(), self.flows.len(), self.cc.len(), self.ecn.len()];
        lengths.into_iter().fold(1, |size, length| size.saturating_mul(length.max(1)))
    }

    fn cells(&self) -> Vec<Cell> {
        fn vary<T: Clone>(
            cells: Vec<Cell>,
            values: &[T],
            field: fn(&mut Cell) -> &mut Option<T>,
        ) -> Vec<Cell> {
            let with = |mut cell: Cell, value: &T| {
                *field(&mut cell) = Some(value.clone());
                cell
            };
            let varied: Vec<Cell> =
                cells.iter().flat_map(|cell| values.iter().map(|value| with(cell.clone(), value))).collect();
            if values.is_empty() { cells } else { varied }
        }
        let cells = vary(vec![Cell::default()], &self.rate, |cell| &mut cell.rate);
        let cells = vary(vary(cells, &self.rtt, |cell| &mut cell.rtt), &self.flows, |cell| &mut cell.flows);
        vary(vary(cells, &self.cc, |cell| &mut cell.cc), &self.ecn, |cell| &mut cell.ecn)
    }
}

/// One run.
#[derive(Clone, Debug)]
pub struct Setup {
    /// With the cell applied.
    pub scenario: Scenario,
    pub cell: Cell,
    pub contender: Contender,
    pub repeat: u32,
}

impl Scenario {
    pub fn parse(name: &str, source: &str) -> Result<Self> {
        let mut scenario: Self = match toml::from_str(source) {
            Ok(scenario) => scenario,
            Err(error) => bad_usage!("{name}: {}", error.to_string().trim_end()),
        };
        scenario.name = name.into();
        if scenario.contenders.is_empty() {
            scenario.choose(&["pfifo".into(), crate::laws::DEFAULT_SCHEME.into()]);
        }
        if let Err(mistake) = validate::check(&scenario) {
            bad_usage!("{name}: line {}: {}", mistake.line_in(source), mistake.cause);
        }
        Ok(scenario)
    }

    /// Checks the scenario again, after it has been changed.
    pub fn check(&self) -> Result<()> {
        match validate::check(self) {
            Ok(()) => Ok(()),
            Err(mistake) => bad_usage!("{}", mistake.cause),
        }
    }

    /// Keeps these contenders. Names that the scenario does not know run with their defaults.
    pub fn choose(&mut self, names: &[String]) {
        let known = |name: &String| self.contenders.iter().find(|contender| contender.name == *name).cloned();
        let unknown = |name: &String| Contender { name: name.clone(), ..Contender::default() };
        self.contenders = names.iter().map(|name| known(name).unwrap_or_else(|| unknown(name))).collect();
    }

    /// Changes the duration. What happens during the run keeps its place in it.
    pub fn stretch(&mut self, duration: Seconds) {
        let factor = duration.0 / self.duration.0;
        self.warmup = Some(Seconds(
            self.warmup().0.min(duration.0 * (self.warmup().0 / self.duration.0).max(1.0 / 3.0)),
        ));
        self.duration = duration;
        let mut times: Vec<&mut Seconds> = self.events.iter_mut().map(|event| &mut event.at).collect();
        times.extend(self.contenders.iter_mut().map(|contender| &mut contender.start));
        for group in &mut self.groups {
            times.extend(
                group
                    .on
                    .iter_mut()
                    .flatten()
                    .chain(&mut group.start)
                    .chain(&mut group.stop)
                    .chain(&mut group.ramp),
            );
        }
        for flood in &mut self.floods {
            times.extend(flood.stop.iter_mut().chain([&mut flood.start]));
        }
        times.into_iter().for_each(|time| time.0 = (time.0 * factor).min(duration.0));
    }

    pub fn warmup(&self) -> Seconds {
        self.warmup.unwrap_or(Seconds(self.duration.0 / 5.0))
    }

    pub fn watched(&self) -> usize {
        self.links.iter().position(|link| link.watch).unwrap_or(0)
    }

    /// The rate of the watched link.
    pub fn rate_at(&self, time: f64) -> Rate {
        let changes = self.events.iter().filter(|event| event.at.0 <= time).filter_map(|event| event.rate);
        changes.into_iter().next_back().unwrap_or(self.links[self.watched()].rate)
    }

    pub fn capacity(&self, rate: Rate) -> PacketRate {
        PacketRate(rate.bytes_per_second() / f64::from(self.packet_size))
    }

    pub fn target_delay(&self, rate: Rate) -> Seconds {
        Seconds(self.target.packets(self.capacity(rate)).0 / self.capacity(rate).0)
    }

    /// The load that one run puts on the machine.
    pub fn packets_per_second(&self) -> f64 {
        let flood = |flood: &Flood| {
            flood.rate.bytes_per_second() / f64::from(flood.packet_size.unwrap_or(self.packet_size))
        };
        self.links.iter().map(|link| self.capacity(link.rate).0).chain(self.floods.iter().map(flood)).sum()
    }

    /// The times at which the load or the link changes, in order.
    pub fn changes(&self) -> Vec<f64> {
        let spells = self.groups.iter().flat_map(|group| group.spells(self)).flatten();
        let floods = self.floods.iter().flat_map(|flood| flood.stop.into_iter().chain([flood.start]));
        let mut times: Vec<f64> =
            spells.chain(floods).chain(self.events.iter().map(|event| event.at)).map(|time| time.0).collect();
        times.retain(|time| *time < self.duration.0);
        times.sort_by(f64::total_cmp);
        times.dedup();
        times
    }

    pub fn all_cells(&self) -> Vec<Cell> {
        let mut cells = self.sweep.cells();
        cells.retain(|cell| *cell != Cell::default() || self.cells.is_empty());
        cells.extend(self.cells.iter().cloned());
        cells
    }

    pub fn setups(&self) -> Vec<Setup> {
        let mut setups: Vec<Setup> = Vec::new();
        for cell in self.all_cells() {
            let mut scenario = self.clone();
            let (group, link) = (&mut scenario.groups[0], &mut scenario.links[self.watched()]);
            link.rate = cell.rate.unwrap_or(link.rate);
            group.rtt = cell.rtt.unwrap_or(group.rtt);
            group.count = cell.flows.unwrap_or(group.count);
            group.ecn = cell.ecn.unwrap_or(group.ecn);
            group.cc = cell.cc.clone().unwrap_or(group.cc.clone());
            for contender in &self.contenders {
                setups.extend((1..=self.repeats).map(|repeat| Setup {
                    scenario: scenario.clone(),
                    cell: cell.clone(),
                    contender: contender.clone(),
                    repeat,
                }));
            }
        }
        setups
    }
}
