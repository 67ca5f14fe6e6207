//! Makes the firmware's boot entry for the installed system:
//! <https://uefi.org/specs/UEFI/2.10/03_Boot_Manager.html>.

mod load_option;
mod loader;
mod variables;

use std::path::Path;

use anyhow::Context;
use firstlight_image::Table;

use self::variables::Variables;

/// Ends the description of each entry that we make, so that the next install knows it.
const MARK: &str = " (Firstlight)";

/// Returns words for the entry.
pub fn add_entry(
    efivars: &Path,
    disk: &Path,
    table: &Table,
    boots_first: bool,
) -> anyhow::Result<String> {
    let partitions = table.partitions();
    let partition = partitions
        .iter()
        .find(|partition| partition.is_efi_system)
        .context("the image has no EFI system partition, and so boots only in BIOS mode")?;
    let loader = loader::find(disk, partition)?;
    let description = format!("{}{MARK}", loader.label);
    let option = load_option::encode(&description, partition, table.sector_size(), &loader);
    let number = register(&Variables(efivars), &option, boots_first)?;
    Ok(format!("{}, \"{description}\", for {}", entry_name(number), loader.path))
}

/// Older entries of ours go last, so that a failure leaves `BootOrder` naming none that is missing.
fn register(variables: &Variables, option: &[u8], boots_first: bool) -> anyhow::Result<u16> {
    let is_ours = |number: &u16| {
        let option = variables.read(&entry_name(*number)).ok().flatten();
        option.is_some_and(|option| load_option::description(&option).ends_with(MARK))
    };
    let existing = variables.entry_numbers()?;
    let older: Vec<u16> = existing.iter().copied().filter(is_ours).collect();
    let mut order = variables.read_numbers("BootOrder")?;
    let unused =
        (0..=u16::MAX).find(|number| !existing.contains(number) && !order.contains(number));
    let number = older.first().copied().or(unused).context("every entry's number is taken")?;

    order.retain(|entry| !older.contains(entry));
    // After the network's entry, the server still decides each boot. An entry that is not in the
    // order was chosen for this boot alone.
    let booted = variables.read_numbers("BootCurrent")?;
    let after_booted = order.iter().position(|entry| booted.contains(entry)).map_or(0, |at| at + 1);
    order.insert(if boots_first { 0 } else { after_booted }, number);

    variables.write(&entry_name(number), option)?;
    variables.write_numbers("BootOrder", &order)?;
    // Whatever the order, and whatever firmware makes of it, the first boot skips the network.
    variables.write_numbers("BootNext", &[number])?;
    for stale in older.into_iter().skip(1) {
        variables.remove(&entry_name(stale))?;
    }
    Ok(number)
}

fn entry_name(number: u16) -> String {
    format!("Boot{number:04X}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn option(description: &str) -> Vec<u8> {
        [&[1, 0, 0, 0, 0, 0][..], &load_option::ucs2(description)].concat()
    }

    /// The new entry's number, the order, and the entries that are left.
    fn registered(
        entries: &[(u16, &str)],
        booted: u16,
        boots_first: bool,
    ) -> (u16, Vec<u16>, Vec<u16>) {
        let directory = tempfile::tempdir().unwrap();
        let variables = Variables(directory.path());
        for (number, description) in entries {
            variables.write(&entry_name(*number), &option(description)).unwrap();
        }
        let order: Vec<_> = entries.iter().map(|(number, _)| *number).collect();
        variables.write_numbers("BootOrder", &order).unwrap();
        variables.write_numbers("BootCurrent", &[booted]).unwrap();
        let new = option("new (Firstlight)");
        let number = register(&variables, &new, boots_first).unwrap();
        assert_eq!(variables.read(&entry_name(number)).unwrap(), Some(new));
        assert_eq!(variables.read_numbers("BootNext").unwrap(), [number]);
        (number, variables.read_numbers("BootOrder").unwrap(), variables.entry_numbers().unwrap())
    }

    #[test]
    fn the_entry_follows_the_one_that_booted_or_goes_first() {
        let entries = [(0, "CD"), (0xa, "PXE"), (1, "HTTP")];
        assert_eq!(registered(&entries, 0xa, false).1, [0, 0xa, 2, 1]);
        assert_eq!(registered(&entries, 0xa, true).1, [2, 0, 0xa, 1]);
        assert_eq!(registered(&entries, 0x99, false).1, [2, 0, 0xa, 1]);
    }

    #[test]
    fn only_our_own_older_entries_are_replaced() {
        let entries =
            [(5, "old (Firstlight)"), (1, "PXE"), (2, "debian"), (7, "older (Firstlight)")];
        assert_eq!(registered(&entries, 1, false), (5, vec![1, 5, 2], vec![1, 2, 5]));
    }
}
