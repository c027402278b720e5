//! The man pages and shell completions, which the package's build asks for.

use std::path::Path;
use std::{fs, io};

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;

/// Writes them under `share`, laid out as in /usr/share.
pub fn write(share: &Path) -> io::Result<()> {
    fs::create_dir_all(share.join("man/man1"))?;
    clap_mangen::generate_to(Cli::command(), share.join("man/man1"))?;
    for (shell, folder, name) in [
        (Shell::Bash, "bash-completion/completions", "provision-users"),
        (Shell::Zsh, "zsh/vendor-completions", "_provision-users"),
        (Shell::Fish, "fish/vendor_completions.d", "provision-users.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Cli::command(), "provision-users", &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(name), script)?;
    }
    Ok(())
}
