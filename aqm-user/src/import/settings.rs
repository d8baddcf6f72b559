//! The two formats of sqm-scripts: OpenWrt's UCI, and shell assignments. Both quote as a shell does.

use crate::text::excerpt;
use anyhow::{Context, Result};
use std::str::FromStr;

/// The shell's names, where they are not UCI's in capitals.
const SHELL_NAMES: [(&str, &str); 12] = [
    ("uplink", "upload"),
    ("downlink", "download"),
    ("iface", "interface"),
    ("stab_mpu", "tcmpu"),
    ("stab_mtu", "tcmtu"),
    ("stab_tsize", "tctsize"),
    ("llam", "linklayer_adaptation_mechanism"),
    ("iecn", "ingress_ecn"),
    ("eecn", "egress_ecn"),
    ("zero_dscp_ingress", "squash_dscp"),
    ("ignore_dscp_ingress", "squash_ingress"),
    ("sqm_debug", "debug_logging"),
];

pub struct Setting {
    /// UCI's name, in lower case.
    pub key: String,
    written: String,
    pub value: String,
    pub line: usize,
}

impl Setting {
    pub fn number<T: FromStr>(&self, wanted: &str) -> Result<T> {
        let Self { line, written, value, .. } = self;
        value
            .parse()
            .ok()
            .with_context(|| format!("line {line}: {written} is `{}`; write {wanted}", excerpt(value, 40)))
    }

    pub fn left_out(&self, reason: &str) -> String {
        let [name, value] =
            [&self.written, &self.value].map(|text| excerpt(text, 60).escape_debug().to_string());
        format!("line {}: {name} `{value}` is not carried over: {reason}", self.line)
    }
}

#[derive(Default)]
pub struct Section {
    pub settings: Vec<Setting>,
    /// A shell-style file, which is always in force and may not name its interface.
    pub is_whole_file: bool,
}

impl Section {
    /// The last of several counts, and an empty value counts as none.
    fn set(&mut self, written: &str, value: &str, line: usize) {
        let lower = written.to_ascii_lowercase();
        let key = SHELL_NAMES
            .iter()
            .find(|(shell, _)| *shell == lower)
            .map_or(lower.clone(), |(_, key)| key.to_string());
        self.take(&key);
        if !value.trim().is_empty() {
            self.settings.push(Setting { key, written: written.into(), value: value.trim().into(), line });
        }
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.settings.iter().find(|setting| setting.key == key).map(|setting| setting.value.as_str())
    }

    pub fn take(&mut self, key: &str) -> Option<Setting> {
        self.settings.iter().position(|setting| setting.key == key).map(|index| self.settings.remove(index))
    }

    pub fn interface(&self) -> &str {
        self.get("interface").unwrap_or("(no name)")
    }

    pub fn is_enabled(&self) -> bool {
        let is_yes = |value: &str| {
            ["1", "on", "true", "yes", "enabled"].contains(&value.to_ascii_lowercase().as_str())
        };
        self.get("enabled").map_or(self.is_whole_file, is_yes)
    }
}

fn assignment(word: &str) -> Option<(&str, &str)> {
    let is_name = |name: &str| {
        !name.is_empty() && name.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
    };
    word.split_once('=').filter(|(name, _)| is_name(name))
}

/// The sections, and a note for each line that is neither a setting nor a comment.
pub fn sections(text: &str, file_name: &str) -> Result<(Vec<Section>, Vec<String>)> {
    let (mut sections, mut notes, mut is_in_queue) = (Vec::<Section>::new(), Vec::new(), false);
    let mut shell = Section { is_whole_file: true, ..Section::default() };
    shell.set("interface", file_name.strip_suffix(".iface.conf").unwrap_or_default(), 0);
    for (line, number) in text.lines().zip(1..) {
        // What web pages and word processors make of quotes and spaces.
        let line = line.replace(['‘', '’'], "'").replace(['“', '”'], "\"").replace('\u{a0}', " ");
        let words =
            shlex::split(&line).with_context(|| format!("line {number}: a quote is not closed; close it"))?;
        let words: Vec<&str> =
            words.iter().map(|word| word.trim_end_matches(';')).filter(|word| *word != "export").collect();
        match (&words[..], sections.last_mut().filter(|_| is_in_queue)) {
            ([] | ["package", _], _) => {}
            (["config", "queue", ..], _) => {
                sections.push(Section::default());
                is_in_queue = true;
            }
            (["config", ..], _) => is_in_queue = false,
            (["option", key, value @ ..], Some(section)) => section.set(key, &value.join(" "), number),
            (["option" | "list", ..], None) => {}
            (words, _) if words.iter().all(|word| word.is_empty() || assignment(word).is_some()) => {
                words
                    .iter()
                    .filter_map(|word| assignment(word))
                    .for_each(|(name, value)| shell.set(name, value, number));
            }
            // A rate that a command works out must not pass for one that is missing.
            ([first, ..], _) if first.contains(['$', '`']) && assignment(first).is_some() => {
                let (name, _) = first.split_once('=').unwrap_or_default();
                shell.set(name, line.split_once('=').unwrap_or_default().1, number);
            }
            _ => notes.push(format!(
                "line {number} is no setting, and is not run: {}",
                excerpt(line.trim(), 60).escape_debug()
            )),
        }
    }
    if sections.is_empty() && shell.get("upload").or(shell.get("download")).is_some() {
        sections.push(shell);
    }
    Ok((sections, notes))
}
