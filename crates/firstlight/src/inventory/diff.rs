//! `firstlight diff`.

use serde_json::Value;

use super::submission::{Files, Options};
use crate::terminal::{self, print_line};

#[derive(clap::Args)]
pub struct Diff {
    /// Show too what `apply --prune` would delete
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    files: Files,
}

impl Diff {
    /// Gives the exit status.
    pub async fn run(&self) -> anyhow::Result<i32> {
        let options = Options { dry_run: true, diff: true, prune: self.prune, confirm: None };
        let report = self.files.load()?.send(&options).await?;
        let mut differs = !report.deleted.is_empty();
        for deleted in &report.deleted {
            print_line(format!("- {} {}", deleted.kind, deleted.label))?;
        }
        for (kind, written) in report.written.iter().filter(|(_, it)| it.outcome != "unchanged") {
            differs = true;
            let mark = if written.outcome == "created" { '+' } else { '~' };
            print_line(format!("{mark} {kind} {}", written.label))?;
            written.diff.iter().try_for_each(|change| print_line(line(change)))?;
            for taken in &written.taken {
                print_line(format!("    ! takes {} from {}", taken.claim, taken.from))?;
            }
        }
        report.warnings.iter().for_each(|warning| terminal::warn(&warning.message));
        Ok(differs.into())
    }
}

/// The server leaves out the values of a secret.
fn line(change: &Value) -> String {
    let field = change["field"].as_str().unwrap_or_default();
    let what = change["change"].as_str().unwrap_or_default();
    let mark = match what {
        "added" => '+',
        "removed" => '-',
        _ => '~',
    };
    let values = match (change.get("before"), change.get("after")) {
        (Some(before), Some(after)) if before != after => format!("{before} -> {after}"),
        (Some(value), None) | (None, Some(value)) => value.to_string(),
        _ => format!("({what}; not shown)"),
    };
    format!("    {mark} {field}: {values}")
}
