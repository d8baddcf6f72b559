//! PI gains for a link, shared by the laws of the PI family.
//!
//! The rule of Hollot, Misra, Towsley and Gong (2001) puts the controller's zero and the loop's
//! crossover on TCP's pole. Theorem 3 of Park, Lim, Başar and Choi (2003), equation (68), bounds kp.

use super::{Constants, Design, Domain, Key, Nominal};

pub const KEYS: &[Key] = &[
    Key::new("kp", Domain::NotNegative, "Hollot's rule, within (68)", "proportional gain, per packet"),
    Key::new("ki", Domain::NotNegative, "Hollot's rule", "integral gain, per packet and second"),
];

#[derive(Clone, Copy)]
pub struct Gains {
    pub kp: f64,
    pub ki: f64,
}

impl Gains {
    /// For the worst case: the fewest flows and the longest round trip.
    pub fn derive(link: &Nominal) -> Self {
        let (n, r, c) = (link.flows.min.0, link.rtt.max.0, link.capacity.0);
        // TCP's window does not go below about two packets, and beyond that the rule asks for a
        // crossover that the delay does not allow.
        let n = n.min(r * c / 2.0);
        let crossover = 2.0 * n / (r * r * c);
        let kp = (4.0 * n * n / (r * c).powi(3) * (crossover * r).hypot(1.0)).min(0.9 * largest_kp(link));
        Self { kp, ki: kp * crossover }
    }

    pub fn given(given: &Constants, link: &Nominal) -> Self {
        let derived = Self::derive(link);
        Self { kp: given.or("kp", derived.kp), ki: given.or("ki", derived.ki) }
    }

    pub fn design(self, link: &Nominal) -> Design {
        self.judge(Design::of(&[("kp", self.kp), ("ki", self.ki)]), link)
    }

    pub fn judge(self, design: Design, link: &Nominal) -> Design {
        design.requiring("Park's Theorem 3, (68): kp < 6N³/(RC)⁴", self.kp, f64::lt, largest_kp(link))
    }
}

fn largest_kp(link: &Nominal) -> f64 {
    6.0 * link.flows.min.0.powi(3) / (link.rtt.max.0 * link.capacity.0).powi(4)
}
