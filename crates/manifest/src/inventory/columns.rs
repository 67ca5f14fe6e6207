//! The columns of an inventory, and how a row's cells become an instance.

use serde_json::{Value, json};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Name,
    Mac,
    Address,
    Hostname,
    Profile,
    Once,
    Tags,
    SshKey,
    UserdataFile,
}

/// Headings, in lower case and with nothing but letters. The first of each is the one to suggest.
const HEADINGS: [(Column, &[&str]); 9] = [
    (Column::Name, &["name"]),
    (Column::Mac, &["mac", "macs", "macaddress", "macaddresses", "macaddr"]),
    (
        Column::Address,
        &[
            "address",
            "addresses",
            "ip",
            "ips",
            "ipv",
            "ipaddr",
            "ipaddress",
            "ipvaddress",
            "ipaddresses",
        ],
    ),
    (Column::Hostname, &["hostname"]),
    (Column::Profile, &["profile", "bootprofile"]),
    (Column::Once, &["once", "bootonce"]),
    (Column::Tags, &["tags", "tag"]),
    (Column::SshKey, &["sshkey", "sshkeys", "sshpublickey", "sshpublickeys"]),
    (Column::UserdataFile, &["userdatafile"]),
];

/// What people and their exporters write in a cell that has no value.
const BLANKS: [&str; 10] = ["", "-", "--", "–", "—", "n/a", "#n/a", "null", "nan", "\\n"];

impl Column {
    /// Ignores case, spaces, punctuation and digits, so `MAC Address 2` and `IPv6` are known.
    pub fn of(heading: &str) -> Option<Self> {
        let letters = letters(heading);
        HEADINGS.iter().find(|(_, names)| names.contains(&letters.as_str())).map(|entry| entry.0)
    }

    /// The column that `heading` is one slip of the finger away from.
    pub fn misspelt_as(heading: &str) -> Option<Self> {
        let letters = letters(heading);
        // Short words are a slip away from other words: `ID` from `IP`, `Max` from `MAC`.
        let is_near =
            |name: &&str| name.len() > 3 && strsim::damerau_levenshtein(&letters, name) == 1;
        HEADINGS.iter().find(|(_, names)| names.iter().any(is_near)).map(|entry| entry.0)
    }

    pub fn heading(self) -> &'static str {
        match self {
            Self::Name => "name",
            Self::Mac => "mac",
            Self::Address => "address",
            Self::Hostname => "hostname",
            Self::Profile => "profile",
            Self::Once => "once",
            Self::Tags => "tags",
            Self::SshKey => "ssh_key",
            Self::UserdataFile => "userdata_file",
        }
    }

    /// Whether the column holds a list, and so may be given more than once.
    pub fn is_list(self) -> bool {
        matches!(self, Self::Mac | Self::Address | Self::Tags | Self::SshKey)
    }

    fn items(self, cell: &str) -> Vec<&str> {
        let is_separator = |c: char| match self {
            Self::Mac | Self::Address => matches!(c, ',' | ';' | '|') || c.is_whitespace(),
            Self::Tags => matches!(c, ',' | ';' | '|' | '\r' | '\n'),
            Self::SshKey => matches!(c, '\r' | '\n'),
            _ => false,
        };
        let is_blank = |item: &str| BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(item));
        cell.split(is_separator).map(str::trim).filter(|item| !is_blank(item)).collect()
    }

    /// Refuses what the model would accept, or would refuse for the wrong reason.
    fn check(self, cell: &str) -> Result<(), String> {
        let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
        let is_scientific =
            cell.split_once(['E', 'e']).is_some_and(|(_, power)| power.starts_with('+'));
        let problem = match self {
            _ if cell.contains(char::REPLACEMENT_CHARACTER) => {
                return Err(format!(
                    "{}: not valid UTF-8 text; save the file as CSV UTF-8",
                    self.heading()
                ));
            }
            Self::Mac if is_scientific || is_digits(cell) && cell.len() != 12 => {
                "is a MAC that a spreadsheet took for a number; format the column as text, and type it again"
            }
            Self::Hostname
                if cell.contains(|c: char| !c.is_alphanumeric() && !"._-".contains(c)) =>
            {
                "is not a host name"
            }
            Self::SshKey => return self.items(cell).into_iter().try_for_each(check_ssh_key),
            Self::Name if ["total", "totals", "grand total"].contains(&&*cell.to_lowercase()) => {
                "looks like a row of sums; delete it, or start it with #"
            }
            Self::Tags if cell.contains('"') => "has a stray quote",
            _ => return Ok(()),
        };
        Err(format!("{}: {cell:?} {problem}", self.heading()))
    }
}

/// An instance as a manifest would spell it.
pub fn instance(cells: &[(Column, &str)]) -> Result<Value, String> {
    for (column, cell) in cells.iter().filter(|(column, cell)| !column.items(cell).is_empty()) {
        column.check(cell)?;
    }
    let all = |wanted| -> Vec<&str> {
        let cells = cells.iter().filter(|(column, _)| *column == wanted);
        cells.flat_map(|(column, cell)| column.items(cell)).collect()
    };
    let one = |column| all(column).pop();

    let has_names = cells.iter().any(|(column, _)| *column == Column::Name);
    let name = one(if has_names { Column::Name } else { Column::Hostname });
    let mut instance = json!({
        "name": name.ok_or("the row has no name")?,
        "macs": all(Column::Mac),
        "addresses": all(Column::Address),
        "userdata_file": one(Column::UserdataFile),
    });
    if let Some(hostname) = one(Column::Hostname) {
        instance["metadata"]["hostname"] = hostname.into();
    }
    for (field, items) in [("tags", all(Column::Tags)), ("ssh_keys", all(Column::SshKey))] {
        if !items.is_empty() {
            instance["metadata"][field] = items.into();
        }
    }
    let once = one(Column::Once).map_or(Ok(false), flag)?;
    if let Some(profile) = one(Column::Profile) {
        instance["boot"] = json!({"profile": profile, "once": once});
    }
    Ok(instance)
}

/// No message quotes the line, since it may be a private key, pasted by mistake.
fn check_ssh_key(line: &str) -> Result<(), String> {
    match line.matches(" AAAA").count() {
        1 => Ok(()),
        _ if line.starts_with('#') => Ok(()),
        0 => {
            Err("ssh_key: expected a public key such as `ssh-ed25519 AAAA… ops` on each line"
                .into())
        }
        _ => Err("ssh_key: one line holds several keys; give each its own line or column".into()),
    }
}

fn flag(cell: &str) -> Result<bool, String> {
    match cell.to_lowercase().as_str() {
        "true" | "yes" | "y" | "x" | "1" => Ok(true),
        "false" | "no" | "n" | "0" => Ok(false),
        _ => Err(format!("once: {cell:?} is neither true nor false")),
    }
}

fn letters(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphabetic()).flat_map(char::to_lowercase).collect()
}
