//! What the commands share in showing things.

use crate::lab::results::Table;
use anyhow::{Context, Result};
use std::{
    io::{self, Write},
    path::Path,
};

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Aligns the first `text_columns` to the left, and the rest to the right.
pub fn table(out: &mut impl Write, rows: &Table, text_columns: usize) -> io::Result<()> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    for row in rows {
        let pad = |(column, text): (usize, &String)| {
            if column < text_columns {
                format!("{text:<0$}", width(column))
            } else {
                format!("{text:>0$}", width(column))
            }
        };
        writeln!(out, "{}", row.iter().enumerate().map(pad).collect::<Vec<String>>().join("  ").trim_end())?;
    }
    Ok(())
}

/// Makes a folder for results, and finds out now, not after the work, whether it can be written.
pub fn prepare_folder(folder: &Path) -> Result<()> {
    (std::fs::create_dir_all(folder)
        .and_then(|()| Ok(nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK)?)))
    .with_context(|| format!("cannot write to {}; choose another folder with --out", folder.display()))
}
