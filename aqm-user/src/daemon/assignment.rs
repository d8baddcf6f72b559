//! From the options of `attach` and `switch` to what each direction of a line is to do.

use crate::{
    bad_usage,
    config::Options,
    control::{Controller, Path, offline::ASSUMED_RATE},
    kernel::Hook,
    tuning::{LineRate, Tuning},
};
use anyhow::Result;

/// The job of one control loop.
#[derive(Clone, Debug, PartialEq)]
pub struct Assignment {
    pub hook: Hook,
    /// Downloads go through an ifb device of ours, to wait in a real queue.
    pub wants_ifb: bool,
    /// With this direction's rate in `rate`.
    pub tuning: Tuning,
}

impl Assignment {
    /// One for each direction that the options name.
    pub fn all(options: &Options) -> Result<Vec<Self>> {
        let Options { hook, tuning, .. } = options;
        if tuning.upload.is_none() && tuning.download.is_none() {
            return Ok(vec![Self {
                hook: hook.unwrap_or_default(),
                wants_ifb: false,
                tuning: tuning.clone(),
            }]);
        }
        if tuning.rate.is_some() {
            bad_usage!(
                "`rate` is for one hook, and `upload` and `download` are for a line; give only one kind"
            );
        }
        let download_hook = hook.filter(|hook| *hook != Hook::Egress);
        if let (Some(hook), None) = (download_hook, tuning.download) {
            bad_usage!("--hook {hook} is for downloads; give --download too, or leave it out");
        }
        let upload = tuning.upload.map(|rate| Self::upload(tuning, rate));
        Ok(upload
            .into_iter()
            .chain(tuning.download.map(|rate| Self::download(tuning, rate, download_hook)))
            .collect())
    }

    pub fn upload(tuning: &Tuning, rate: LineRate) -> Self {
        Self { hook: Hook::Egress, wants_ifb: false, tuning: tuning.at_rate(rate) }
    }

    /// On a hook that the user has chosen, the queue is virtual.
    pub fn download(tuning: &Tuning, rate: LineRate, hook: Option<Hook>) -> Self {
        let tuning = Tuning { class: None, ..tuning.at_rate(rate) };
        Self { hook: hook.unwrap_or(Hook::Ingress), wants_ifb: hook.is_none(), tuning }
    }

    pub fn is_download(&self) -> bool {
        self.hook != Hook::Egress
    }

    /// What we take the link for until it is there.
    pub fn provisional_path(&self) -> Path {
        Path {
            capacity: self.tuning.rate.unwrap_or(ASSUMED_RATE),
            max_frame_bytes: 1514,
            queue_is_virtual: false,
        }
    }

    pub fn check(&self) -> Result<()> {
        if self.is_download() {
            self.hook.require_rate(self.tuning.rate)?;
        }
        Controller::new(&self.tuning, self.provisional_path()).map(drop)
    }
}

/// Finds what is wrong with the options themselves, which takes no privilege.
pub fn check(options: &Options) -> Result<()> {
    let assignments = Assignment::all(options)?;
    if options.record.is_some() && assignments.len() > 1 {
        bad_usage!("--record writes the samples of one direction; give only --upload or only --download");
    }
    assignments.iter().try_for_each(Assignment::check)
}

/// What `running` becomes under a `switch` that reached the direction on `hook`. Its `--rate` and
/// `--class` are for that one, and so is the rest unless it is for the whole line.
pub fn switched(running: &[Assignment], hook: Hook, change: &Tuning, is_for_line: bool) -> Vec<Assignment> {
    let for_hook = Tuning { upload: None, download: None, ..change.clone() };
    let for_others = if is_for_line { for_hook.without_rate_and_class() } else { Tuning::default() };
    let overlay = |old: &Assignment| {
        let tuning = old.tuning.overlaid(if old.hook == hook { &for_hook } else { &for_others });
        let rate = if old.is_download() { change.download } else { change.upload };
        Assignment { tuning: rate.map_or_else(|| tuning.clone(), |rate| tuning.at_rate(rate)), ..*old }
    };
    let mut next: Vec<Assignment> = running.iter().map(overlay).collect();
    // A direction that is not managed yet starts with the other's settings.
    if let [only] = &next[..] {
        let added = match only.is_download() {
            true => change.upload.map(|rate| Assignment::upload(&only.tuning, rate)),
            false => change.download.map(|rate| Assignment::download(&only.tuning, rate, None)),
        };
        next.extend(added);
    }
    next
}
