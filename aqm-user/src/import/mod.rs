//! Turns the settings of sqm-scripts into our config. Files are only ever read as text.

mod settings;

use crate::{
    bad_usage,
    config::Options,
    daemon,
    framing::Preset,
    kernel::link::InterfaceName,
    text::excerpt,
    units::{Rate, Seconds},
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::ValueEnum;
use settings::{Section, Setting};

/// Settings that tune sqm-scripts' own workings or repeat what aqm does anyway, with the values for
/// which that is so. An empty list means any value.
const NEEDLESS: [(&str, &[&str]); 10] = [
    ("qdisc_advanced", &[]),
    ("qdisc_really_really_advanced", &[]),
    ("linklayer_advanced", &[]),
    ("debug_logging", &["0"]),
    ("verbosity", &["5"]),
    ("ingress_ecn", &["ecn"]),
    ("egress_ecn", &["ecn"]),
    ("itarget", &["auto"]),
    ("etarget", &["auto"]),
    ("linklayer_adaptation_mechanism", &["default"]),
];
/// Options of CAKE that describe what aqm does by default.
const OUR_DEFAULTS: [&str; 6] =
    ["nat", "dual-srchost", "dual-dsthost", "triple-isolate", "ingress", "besteffort"];

pub struct Imported {
    pub config: String,
    /// One for each setting that is not carried over.
    pub notes: Vec<String>,
}

/// `file_name` names the interface of a shell-style file.
pub fn import(text: &str, file_name: &str, wanted: Option<&InterfaceName>) -> Result<Imported> {
    let (sections, mut notes) = read::sections(text, file_name)?;
    let mut section = choose(sections, wanted, &mut notes)?;
    let interface = section.take("interface").and_then(|name| name.value.parse::<InterfaceName>().ok());
    let interface = wanted.cloned().or(interface).map_or("IFACE".into(), |name| name.to_string());
    let mut lines = vec![format!("# From sqm-scripts. Save as /etc/aqm/{interface}.toml.")];
    for name in ["upload", "download"] {
        match section.take(name) {
            Some(setting) => lines.extend(rate(&setting)?.map(|rate| format!("{name} = \"{rate}\""))),
            None => notes.push(format!(
                "there is no {name} rate, so that direction is left out; sqm-scripts made one up"
            )),
        }
    }
    ensure!(
        lines.len() > 1,
        "both directions are off, so there is nothing to import; give them rates in kbit/s"
    );
    lines.extend(link_layer(&mut section, &mut notes)?);
    for setting in section.settings.iter().filter(|setting| setting.key != "enabled") {
        let value = setting.value.to_ascii_lowercase();
        let is_needless = |(key, values): &(&str, &[&str])| {
            *key == setting.key && (values.is_empty() || values.contains(&value.as_str()))
        };
        let is_default = setting.key.ends_with("qdisc_opts")
            && value.split_whitespace().all(|word| OUR_DEFAULTS.contains(&word));
        if !NEEDLESS.iter().any(is_needless) && !is_default {
            notes.push(setting.left_out(&reason(setting)));
        }
    }
    let config = lines.join("\n") + "\n";
    // The cause is the file's, not the command line's.
    (Options::from_toml(&config).and_then(|options| daemon::check(&options)))
        .map_err(|error| anyhow!("aqm cannot use these settings: {}", error.root_cause()))?;
    Ok(Imported { config, notes })
}

fn choose(
    mut sections: Vec<Section>,
    wanted: Option<&InterfaceName>,
    notes: &mut Vec<String>,
) -> Result<Section> {
    let names = |sections: &[Section]| {
        sections.iter().map(|section| excerpt(section.interface(), 40)).collect::<Vec<_>>().join(", ")
    };
    if let Some(name) = wanted.map(InterfaceName::as_str) {
        let known = names(&sections);
        sections.retain(|section| section.is_whole_file || section.interface() == name);
        if sections.is_empty() {
            bad_usage!("no section is for {name}; give --interface one of: {known}");
        }
    }
    if sections.iter().any(Section::is_enabled) {
        sections.retain(Section::is_enabled);
    }
    // Of several sections for one interface, sqm-scripts starts the first.
    if sections.iter().any(|section| section.interface() != sections[0].interface()) {
        let state =
            if sections[0].is_enabled() { "several sections are enabled" } else { "no section is enabled" };
        bad_usage!("{state}; choose with --interface from: {}", names(&sections));
    }
    let section = sections
        .into_iter()
        .next()
        .context("this has no `config queue` section and no UPLINK; is it a file of sqm-scripts?")?;
    if !section.is_enabled() {
        notes.push("this section is not enabled, so sqm-scripts was not using it".into());
    }
    Ok(section)
}

fn rate(setting: &Setting) -> Result<Option<Rate>> {
    let kilobits: f64 = setting.number("a rate in kbit/s, like 8500")?;
    let rate =
        format!("{kilobits}kbit").parse().map_err(|cause: String| anyhow!("line {}: {cause}", setting.line));
    (kilobits != 0.0).then_some(rate).transpose()
}

/// sqm-scripts applies the overhead and the minimum size only with a link layer.
fn link_layer(section: &mut Section, notes: &mut Vec<String>) -> Result<Vec<String>> {
    let [layer, overhead, mpu] = ["linklayer", "overhead", "tcmpu"].map(|key| section.take(key));
    let Some(layer) = layer.filter(|layer| !layer.value.eq_ignore_ascii_case("none")) else {
        let unused = [overhead, mpu].into_iter().flatten().filter(|setting| setting.value != "0");
        notes.extend(
            unused.map(|setting| setting.left_out("without a link layer, sqm-scripts did not use it either")),
        );
        return Ok(Vec::new());
    };
    let mut lines: Vec<String> = match layer.value.to_ascii_lowercase().as_str() {
        "atm" | "adsl" => vec!["atm = true".into()],
        "ethernet" => Vec::new(),
        _ => bail!(
            "line {}: `{}` is no link layer; write none, ethernet or atm",
            layer.line,
            excerpt(&layer.value, 40)
        ),
    };
    if let Some(setting) = overhead {
        lines.push(format!("overhead = {}", setting.number::<i32>("a number of bytes")?));
    }
    let mpu = mpu.map(|setting| setting.number::<u16>("a number of bytes")).transpose()?;
    lines.extend(mpu.filter(|bytes| *bytes > 0).map(|bytes| format!("mpu = {bytes}")));
    Ok(lines)
}

fn reason(setting: &Setting) -> String {
    let preset = setting.value.split_whitespace().find(|word| Preset::from_str(word, true).is_ok());
    match (setting.key.as_str(), preset) {
        ("qdisc" | "script", _) => "aqm brings its own queue, and has no DiffServ tins".into(),
        ("iqdisc_opts" | "eqdisc_opts", Some(preset)) => {
            format!("for both directions, write `framing = \"{preset}\"`")
        }
        ("itarget" | "etarget" | "target", _) if setting.value.parse::<Seconds>().is_ok() => {
            format!("for both directions, write `target = \"{}\"`", excerpt(&setting.value, 40))
        }
        ("ingress_ecn" | "egress_ecn", _) => "aqm marks whatever can carry a mark".into(),
        ("squash_dscp" | "squash_ingress", _) => "aqm changes no DSCP, and lets only LE and CS1 yield".into(),
        _ => "aqm has no such setting".into(),
    }
}
