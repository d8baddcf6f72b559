//! `cargo xtask bench [NAME...]`. Speeds are ratios within one run; `docs/performance.md` has the method.

mod daemon;
mod forwarding;
mod packet;
mod plans;
mod qdiscs;
mod router;
#[path = "../../tests/support/mod.rs"]
mod support;

/// Name, whether it runs by default, and what it does.
const BENCHMARKS: [(&str, bool, fn()); 7] = [
    ("packet", true, packet::run),
    ("forwarding", true, forwarding::small_packets),
    ("fast-link", true, forwarding::fast_links),
    ("daemon", true, daemon::cost),
    ("plans", false, plans::run),
    ("qdiscs", false, qdiscs::run),
    ("soak", false, daemon::soak),
];

fn main() -> std::process::ExitCode {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if wanted.iter().any(|name| BENCHMARKS.iter().all(|(known, ..)| known != name)) {
        eprintln!("choose from: {}", BENCHMARKS.map(|(name, ..)| name).join(", "));
        return 2.into();
    }
    for (name, by_default, run) in BENCHMARKS {
        if wanted.iter().any(|wanted| wanted == name) || wanted.is_empty() && by_default {
            println!("== {name}");
            run();
        }
    }
    0.into()
}

fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    aqm_user::estimate::quantile(values, 0.5).unwrap_or(f64::NAN)
}
