//! Paths of earlier releases whose items have moved. They keep compiling, and the crate does not use them.

#[cfg(feature = "sim")]
pub mod fluid {
    pub mod plant {
        pub use crate::fluid::{dynamics::Plant, scenarios::Model};
    }
}

pub type Usage = crate::isolation::Consumers;

pub mod kernel {
    pub mod hook {
        pub use crate::kernel::{
            Hook,
            attachment::{Attachment, attach_clsact, attach_tcx, attach_xdp, kernel_has_tcx, restore},
        };
    }
}

#[cfg(feature = "lab")]
pub mod lab {
    pub use crate::lab::{
        machine::{hypervisor, namespace, scheduling},
        network::delay_line,
        scenario::builtin,
    };

    pub mod contender {
        pub use crate::lab::{
            running::daemons::{Attached, absent},
            scenario::contender::{Contender, QDISCS},
        };
    }

    pub mod figures {
        pub use crate::{
            estimate::mean,
            lab::results::figures::{Figures, delay},
        };
    }

    pub mod run {
        pub use crate::lab::{
            running::{
                recording::{CountSample, QueueSample, Recording},
                run::run,
            },
            traffic::clock::Clock,
        };
    }
}
