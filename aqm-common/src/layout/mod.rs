//! What lies in the maps.

pub mod accounts;
pub mod echoes;
pub mod flows;
pub mod lanes;
pub mod maps;
pub mod trace;
pub mod verdict;
