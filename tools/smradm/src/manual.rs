// SPDX-License-Identifier: GPL-2.0

//! The manual page and the completion scripts, from the command line's definition.

use crate::cli::Cli;
use clap::CommandFactory;
use clap_mangen::Man;
use std::io::{self, Write};

const CLOSING: &str = r#".SH "EXIT STATUS"
0 for success, 1 for a failure and 2 for a usage error. \fBcheck\fR and \fBrepair\fR use fsck's.
.SH EXAMPLE
.nf
smradm format /dev/sdb \-\-name vault
smradm start /dev/sdb
mkfs.xfs /dev/mapper/vault
.fi
.SH "SEE ALSO"
.BR blkzone (8),
.BR dmsetup (8),
.BR wipefs (8)
"#;

pub fn completions(shell: clap_complete::Shell) -> io::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "smradm", &mut script);
    io::stdout().write_all(&script)
}

/// One page, with a subsection for each command in place of a page for each.
pub fn man() -> io::Result<()> {
    let mut smradm = Cli::command();
    smradm.build();
    let (mut page, top) = (Vec::new(), Man::new(smradm.clone()).section("8"));
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    writeln!(page, ".SH COMMANDS")?;
    let commands = smradm.get_subcommands();
    for command in commands.flat_map(|it| [it].into_iter().chain(it.get_subcommands())) {
        let man = Man::new(command.clone().mut_arg("help", |help| help.hide(true)));
        let mut sections = Vec::new();
        man.render_synopsis_section(&mut sections)?;
        man.render_description_section(&mut sections)?;
        man.render_options_section(&mut sections)?;
        let name = command.get_bin_name().unwrap_or(command.get_name());
        writeln!(page, ".SS {}", name.trim_start_matches("smradm "))?;
        for line in String::from_utf8_lossy(&sections).lines() {
            match line {
                _ if line.starts_with(".SH") => writeln!(page, ".PP")?,
                _ => writeln!(page, "{line}")?,
            }
        }
    }
    page.extend(CLOSING.as_bytes());
    io::stdout().write_all(&page)
}
