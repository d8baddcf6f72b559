//! Finds the mistakes in a scenario that its types let through, and the lines where they stand.

use super::{Cell, Group, Scenario};
use crate::{
    text,
    tuning::Tuning,
    units::{Rate, Seconds},
};
use std::ops::RangeInclusive;
use toml::de::{DeTable, DeValue};

const MAX_FLOWS: u32 = 10_000;
const MAX_RUNS: usize = 2000;
const MAX_PARTS: usize = 32;
const MAX_EVENTS: usize = 10_000;
const MAX_RATE: Rate = Rate(100e9);
/// The samples of all runs stay in memory until the report is written.
const MAX_RECORDED: Seconds = Seconds(200_000.0);

pub struct Mistake {
    /// Keys and indices, with dots between.
    place: String,
    pub cause: String,
}

impl Mistake {
    /// The line of the place, or of as much of it as the file has.
    pub fn line_in(&self, source: &str) -> usize {
        let Ok(table) = DeTable::parse(source) else { return 1 };
        let (root, mut offset) = (DeValue::Table(table.into_inner()), 0);
        let mut value = &root;
        for step in self.place.split('.') {
            let Some(next) = step.parse::<usize>().map_or_else(|_| value.get(step), |index| value.get(index))
            else {
                break;
            };
            (value, offset) = (next.get_ref(), next.span().start);
        }
        text::line_of(source, offset)
    }
}

type Checked = Result<(), Mistake>;

fn require(holds: bool, place: &str, cause: impl ToString) -> Checked {
    if holds { Ok(()) } else { Err(Mistake { place: place.into(), cause: cause.to_string() }) }
}

fn within<T: PartialOrd + std::fmt::Display>(value: T, range: RangeInclusive<T>, place: &str) -> Checked {
    let key = place.rsplit('.').next().unwrap_or(place);
    require(
        range.contains(&value),
        place,
        format!("{key} is {value}; it must be from {} to {}", range.start(), range.end()),
    )
}

pub fn check(scenario: &Scenario) -> Checked {
    let (duration, zero) = (scenario.duration, Seconds(0.0));
    within(duration, Seconds(1.0)..=Seconds(7200.0), "duration")?;
    within(scenario.warmup(), zero..=Seconds(duration.0 - 0.5), "warmup")?;
    within(scenario.repeats, 1..=100, "repeats")?;
    within(scenario.packet_size, 200..=9014, "packet_size")?;
    for (name, count, least) in [
        ("link", scenario.links.len(), 1),
        ("flows", scenario.groups.len(), 1),
        ("flood", scenario.floods.len(), 0),
        ("contender", scenario.contenders.len(), 1),
    ] {
        let cause = format!("there are {count} [[{name}]] tables; give from {least} to {MAX_PARTS}");
        require((least..=MAX_PARTS).contains(&count), name, cause)?;
    }
    let runs = (scenario.sweep.size().saturating_add(scenario.cells.len()))
        .saturating_mul(scenario.contenders.len() * scenario.repeats as usize);
    let cause = format!(
        "that makes {runs} runs of {duration}; the most is {MAX_RUNS} runs and {MAX_RECORDED} in all"
    );
    require(runs <= MAX_RUNS && runs as f64 * duration.0 <= MAX_RECORDED.0, "sweep", cause)?;

    for (index, link) in scenario.links.iter().enumerate() {
        within(link.rate, Rate::MIN..=MAX_RATE, &format!("link.{index}.rate"))?;
        within(link.buffer, 1..=100_000, &format!("link.{index}.buffer"))?;
        require(
            !link.watch || index == scenario.watched(),
            &format!("link.{index}.watch"),
            "only one link can be watched",
        )?;
    }
    let cause = "packets are counted by segment on one link only; leave out offloads or the other links";
    require(!scenario.offloads || scenario.links.len() == 1, "offloads", cause)?;
    for (index, group) in scenario.groups.iter().enumerate() {
        check_group(scenario, group, &format!("flows.{index}"))?;
    }
    let total: u32 = scenario.groups.iter().map(|group| group.count).sum();
    require(total <= MAX_FLOWS, "flows", format!("that makes {total} flows; the most is {MAX_FLOWS}"))?;
    for (index, cell) in scenario.cells.iter().enumerate() {
        check_cell(cell, &format!("cell.{index}"), "flows")?;
    }
    scenario.all_cells().iter().try_for_each(|cell| check_cell(cell, "sweep", "flows"))?;

    for (index, flood) in scenario.floods.iter().enumerate() {
        within(flood.rate, Rate::MIN..=Rate(10e9), &format!("flood.{index}.rate"))?;
        within(
            flood.packet_size.unwrap_or(60),
            60..=scenario.packet_size,
            &format!("flood.{index}.packet_size"),
        )?;
        within(flood.start, zero..=duration, &format!("flood.{index}.start"))?;
        within(flood.stop.unwrap_or(duration), flood.start..=duration, &format!("flood.{index}.stop"))?;
    }
    require(scenario.events.len() <= MAX_EVENTS, "event", format!("the most is {MAX_EVENTS} events"))?;
    let mut earliest = zero;
    for (index, event) in scenario.events.iter().enumerate() {
        within(event.at, earliest..=duration, &format!("event.{index}.at"))?;
        earliest = event.at;
        require(
            event.rate.is_some() || event.switch.is_some(),
            &format!("event.{index}"),
            "an event needs a rate or a switch",
        )?;
        within(event.rate.unwrap_or(MAX_RATE), Rate::MIN..=MAX_RATE, &format!("event.{index}.rate"))?;
        let switched = Tuning::from_flags(event.switch.as_deref().unwrap_or_default())
            .and_then(|tuning| if tuning.scheme.is_some() { tuning.law().map(drop) } else { Ok(()) });
        switched.or_else(|error| require(false, &format!("event.{index}.switch"), error))?;
    }
    for (index, contender) in scenario.contenders.iter().enumerate() {
        let place = format!("contender.{index}");
        let is_first = scenario.contenders[..index].iter().all(|earlier| earlier.name != contender.name);
        require(
            is_first,
            &place,
            format!("there are two contenders named `{}`; rename one", contender.name),
        )?;
        within(contender.start, zero..=duration, &format!("{place}.start"))?;
        let key = if contender.flags.is_empty() { "name" } else { "flags" };
        contender.check(scenario).or_else(|error| require(false, &format!("{place}.{key}"), error))?;
    }
    Ok(())
}

fn check_cell(cell: &Cell, place: &str, count_key: &str) -> Checked {
    within(cell.flows.unwrap_or(1), 1..=MAX_FLOWS, &format!("{place}.{count_key}"))?;
    within(cell.rtt.unwrap_or_default(), Seconds(0.0)..=Seconds(5.0), &format!("{place}.rtt"))?;
    within(cell.rate.unwrap_or(MAX_RATE), Rate::MIN..=MAX_RATE, &format!("{place}.rate"))?;
    let is_name = |name: &String| {
        (1..16).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    require(
        cell.cc.as_ref().is_none_or(is_name),
        &format!("{place}.cc"),
        "cc names a congestion control, like reno, cubic or bbr",
    )
}

fn check_group(scenario: &Scenario, group: &Group, place: &str) -> Checked {
    let at = |key: &str| format!("{place}.{key}");
    let shared = Cell {
        flows: Some(group.count),
        rtt: Some(group.rtt),
        cc: Some(group.cc.clone()),
        ..Cell::default()
    };
    check_cell(&shared, place, "count")?;
    require(
        group.on.is_empty() || (group.start, group.stop) == (None, None),
        &at("on"),
        "give `on`, or start and stop, not both",
    )?;
    let mut earliest = Seconds(0.0);
    for [start, stop] in group.spells(scenario) {
        let [start_key, stop_key] = if group.on.is_empty() { ["start", "stop"] } else { ["on"; 2] };
        within(start, earliest..=scenario.duration, &at(start_key))?;
        within(stop, start..=scenario.duration, &at(stop_key))?;
        earliest = stop;
    }
    within(group.toggle.unwrap_or(Seconds(1.0)), Seconds(0.1)..=Seconds(7200.0), &at("toggle"))?;
    within(group.bytes.unwrap_or(1), 1..=1 << 40, &at("bytes"))?;
    require(
        group.pause.is_none() || group.bytes.is_some(),
        &at("pause"),
        "a pause comes between transfers; give their `bytes`",
    )?;
    if let Some([first, last]) = group.links {
        within(first, 1..=scenario.links.len(), &at("links"))?;
        within(last, first..=scenario.links.len(), &at("links"))?;
    }
    let is_alone =
        scenario.links.len() == 1 && scenario.groups.iter().filter(|group| group.local).count() == 1;
    require(!group.local || is_alone, &at("local"), "one group can be local, in a scenario with one link")
}
