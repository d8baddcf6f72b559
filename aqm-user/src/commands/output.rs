//! What the commands share in showing things.

use anyhow::{Context, Result};
use std::{
    io::{self, Write},
    path::Path,
};

pub type Table = Vec<Vec<String>>;

/// A line on standard error. Unlike `eprintln!`, it does not panic if that is closed.
pub fn note(line: &str) {
    let _ = writeln!(io::stderr(), "{line}");
}

/// Aligns the first `text_columns` to the left, and the rest to the right.
pub fn table(out: &mut impl Write, rows: &Table, text_columns: usize) -> io::Result<()> {
    aligned(rows, |column| column < text_columns).iter().try_for_each(|line| writeln!(out, "{line}"))
}

/// The lines of a table, with text to the left and numbers to the right.
pub fn aligned(rows: &Table, is_text: impl Fn(usize) -> bool) -> Vec<String> {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let pad = |(column, text): (usize, &String)| {
        if is_text(column) {
            format!("{text:<0$}", width(column))
        } else {
            format!("{text:>0$}", width(column))
        }
    };
    rows.iter()
        .map(|row| row.iter().enumerate().map(pad).collect::<Vec<String>>().join("  ").trim_end().into())
        .collect()
}

/// Makes a folder for results, and finds out now, not after the work, whether it can be written.
pub fn prepare_folder(folder: &Path) -> Result<()> {
    (std::fs::create_dir_all(folder)
        .and_then(|()| Ok(nix::unistd::access(folder, nix::unistd::AccessFlags::W_OK)?)))
    .with_context(|| format!("cannot write to {}; choose another folder with --out", folder.display()))
}
