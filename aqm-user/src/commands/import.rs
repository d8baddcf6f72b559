//! `import`.

use super::output;
use crate::{import, kernel::link::InterfaceName, text};
use anyhow::{Context, Result};
use std::{io::Write, path::Path};

pub fn run(out: &mut impl Write, file: &Path, interface: Option<&InterfaceName>) -> Result<()> {
    // Comments in old files are often Latin-1, and no setting needs more than ASCII.
    let source = text::read_lossily(file)?;
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let imported = import::import(&source, &name, interface).with_context(|| file.display().to_string())?;
    imported.notes.iter().for_each(|note| output::note(&format!("note: {note}")));
    Ok(write!(out, "{}", imported.config)?)
}
