//! `firstlight apply`.

use super::submission::{Files, Options, Report, Submission};
use crate::terminal::{self, print_line};

#[derive(clap::Args)]
pub struct Apply {
    /// Say what would change and what would be lost, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Delete every record that the files do not name. Lists them, and asks first
    #[arg(long)]
    prune: bool,
    /// Prune without asking
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    files: Files,
}

impl Apply {
    pub async fn run(&self) -> anyhow::Result<()> {
        let submission = self.files.load()?;
        let mut options =
            Options { dry_run: self.dry_run, prune: self.prune, ..Options::default() };
        if self.prune && !self.dry_run && !self.yes {
            options.confirm = confirm_prune(&submission).await?;
        }
        self.print(&submission.send(&options).await?)
    }

    fn print(&self, report: &Report) -> anyhow::Result<()> {
        let suffix = if self.dry_run { " (dry run)" } else { "" };
        let loses = if self.dry_run { "would lose" } else { "loses" };
        for deleted in &report.deleted {
            print_line(format!("{} {} deleted{suffix}", deleted.kind, deleted.label))?;
        }
        for (kind, written) in &report.written {
            let name = &written.label;
            print_line(format!("{kind} {name} {}{suffix}", written.outcome))?;
            for taken in &written.taken {
                terminal::warn(format!("{name} takes {} from {}", taken.claim, taken.from));
            }
            if !written.lost.is_empty() {
                terminal::warn(format!("{kind} {name} {loses} {}", written.lost.join(", ")));
            }
        }
        report.warnings.iter().for_each(|warning| terminal::warn(&warning.message));
        Ok(())
    }
}

/// Gives the server's word for the list that was agreed to, so that nothing else can be deleted.
async fn confirm_prune(submission: &Submission) -> anyhow::Result<Option<String>> {
    let plan =
        submission.send(&Options { dry_run: true, prune: true, ..Options::default() }).await?;
    if !plan.deleted.is_empty() {
        terminal::note("The files do not name these:");
        plan.deleted.iter().for_each(|it| terminal::note(format!("  {} {}", it.kind, it.label)));
        plan.warnings.iter().for_each(|warning| terminal::warn(&warning.message));
        let question = match plan.deleted.len() {
            1 => "Delete it?".to_owned(),
            count => format!("Delete these {count} records?"),
        };
        terminal::confirm(&question)?;
    }
    Ok(plan.confirmation)
}
