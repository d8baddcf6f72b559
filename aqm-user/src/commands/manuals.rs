//! Man pages and shell completions, from the definition of the command line.

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;
use std::{fs, path::Path};

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "aqm-user"),
    (Shell::Zsh, "zsh/vendor-completions", "_aqm-user"),
    (Shell::Fish, "fish/vendor_completions.d", "aqm-user.fish"),
];

pub fn write(share: &Path) -> Result<()> {
    let mut command = super::Command::command().disable_help_subcommand(true);
    command.build();
    let pages = share.join("man/man8");
    fs::create_dir_all(&pages)?;
    for page in command.get_subcommands().filter(|page| !page.is_hide_set()).chain([&command]) {
        clap_mangen::Man::new(page.clone()).section("8").generate_to(&pages)?;
    }
    for (shell, folder, file) in COMPLETIONS {
        let mut script: Vec<u8> = Vec::new();
        clap_complete::generate(shell, &mut command, "aqm-user", &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}
