//! Man pages and shell completions: the flags from the command line's definition, and the prose from `man/`.

use crate::config::Options;
use anyhow::{Context, Result};
use clap::{Arg, ArgAction, Args, Command, CommandFactory};
use clap_complete::Shell;
use std::{fs, io::Write, path::Path};

const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "aqm-user"),
    (Shell::Zsh, "zsh/vendor-completions", "_aqm-user"),
    (Shell::Fish, "fish/vendor_completions.d", "aqm-user.fish"),
];

/// Each page's description follows a line with `PAGE` and its name.
const DESCRIPTIONS: &str = include_str!("../../man/commands.roff");
const PAGE: &str = ".\\\" page ";
const CONFIG_PAGE: &str = include_str!("../../man/aqm.toml.5");
const ENDING: &str = include_str!("../../man/ending.roff");

fn page_of(command: &Command) -> Result<Vec<u8>> {
    let name = command.get_name();
    let description = DESCRIPTIONS.split(PAGE).find_map(|part| part.strip_prefix(name)?.strip_prefix('\n'));
    let description = description.with_context(|| format!("man/commands.roff has no page for {name}"))?;
    let (man, mut page) = (clap_mangen::Man::new(command.clone()).section("8").source("aqm"), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    man.render_synopsis_section(&mut page)?;
    write!(page, ".SH DESCRIPTION\n{description}")?;
    man.render_options_section(&mut page)?;
    if command.has_subcommands() {
        man.render_subcommands_section(&mut page)?;
    }
    let examples = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let examples: Vec<String> = examples.lines().skip(1).map(|line| escaped(line.trim())).collect();
    write!(page, ".SH EXAMPLES\n.na\n{}\n.ad\n{ENDING}", examples.join("\n.br\n"))?;
    Ok(page)
}

fn escaped(text: &str) -> String {
    format!("\\&{}", text.replace('-', "\\-"))
}

/// The entry of the config's page for one flag of `attach`.
fn key_of(flag: &Arg) -> Option<String> {
    let choices: Vec<String> =
        flag.get_possible_values().iter().map(|value| value.get_name().into()).collect();
    let value = match flag.get_action() {
        ArgAction::SetTrue => "true".into(),
        _ if !choices.is_empty() => choices.join(" | "),
        _ => flag.get_value_names()?.join(" "),
    };
    let (key, help) = (escaped(flag.get_long()?), escaped(&flag.get_help()?.to_string()));
    Some(format!(".TP\n\\fB{key}\\fR = {}\n{help}\n", escaped(&value)))
}

pub fn write(share: &Path) -> Result<()> {
    let mut command = super::Command::command().disable_help_subcommand(true);
    command.build();
    let pages = share.join("man/man8");
    fs::create_dir_all(&pages)?;
    for page in command.get_subcommands().filter(|page| !page.is_hide_set()).chain([&command]) {
        let name = page.get_display_name().unwrap_or(page.get_name());
        fs::write(pages.join(format!("{name}.8")), page_of(page)?)?;
    }
    let mut options = Options::augment_args(Command::new("").disable_help_flag(true));
    options.build();
    let keys: String = options.get_arguments().filter_map(key_of).collect();
    fs::create_dir_all(share.join("man/man5"))?;
    fs::write(share.join("man/man5/aqm.toml.5"), CONFIG_PAGE.replace(".\\\" keys\n", &keys))?;
    for (shell, folder, file) in COMPLETIONS {
        let mut script: Vec<u8> = Vec::new();
        clap_complete::generate(shell, &mut command, "aqm-user", &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}
