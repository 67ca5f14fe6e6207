//! How a row's cells become an instance.

use std::net::{IpAddr, Ipv4Addr};

use firstlight_model::{Address, AddressError, Mac};
use serde_json::{Value, json};

use super::{header::Used, headings::Column};
use crate::lint::ssh_key;

/// What people and their exporters write in a cell that has no value.
const BLANKS: [&str; 10] = ["", "-", "--", "–", "—", "n/a", "#n/a", "null", "nan", "\\n"];
/// A spreadsheet saves a truth value in its own language.
const YES: &str = "true yes y x 1 on ✓ ✔ ☑ wahr ja vrai oui verdadero sí si vero verdadeiro sim \
                   waar sant sand tosi prawda tak pravda ano истина да 是 はい";
const NO: &str = "false no n 0 off ☐ falsch nein faux non falso não onwaar nee falskt falsk usann \
                  nej nei epätosi fałsz nie nepravda ne ложь нет 否 いいえ";

/// The values of one row's cells, and what is wrong with the others.
#[derive(Default)]
pub struct Cells {
    values: Vec<(Column, String)>,
    pub errors: Vec<(Column, String)>,
    pub warnings: Vec<String>,
}

impl Cells {
    pub fn read<'a>(cells: impl Iterator<Item = (Used, &'a str)>) -> Self {
        let mut row = Self::default();
        for (Used { column, is_inferred }, cell) in cells {
            let items = items(column, cell);
            if items.is_empty() {
                continue;
            }
            let values = check_cell(column, cell).and_then(|()| {
                items.iter().map(|item| row.value(column, item)).collect::<Result<Vec<_>, _>>()
            });
            match values.map_err(|problem| format!("{}: {problem}", column.heading())) {
                Ok(values) => row.values.extend(values.into_iter().map(|value| (column, value))),
                Err(problem) if is_inferred && column.is_list() => {
                    row.warnings.push(format!("ignoring a cell: {problem}"));
                }
                Err(problem) => row.errors.push((column, problem)),
            }
        }
        row
    }

    /// An instance as a manifest would spell it, or `None` if the row has no name.
    pub fn instance(&mut self, naming: Column) -> Option<Value> {
        let mut instance = json!({
            "name": self.one(naming)?,
            "macs": self.all(Column::Mac),
            "addresses": self.all(Column::Address),
            "userdata_file": self.one(Column::UserdataFile),
        });
        if let Some(hostname) = self.one(Column::Hostname) {
            // DNS and DHCP servers write the root's dot, which a guest refuses in its host name.
            instance["metadata"]["hostname"] =
                hostname.strip_suffix('.').unwrap_or(hostname).into();
        }
        for (field, column) in [("tags", Column::Tags), ("ssh_keys", Column::SshKey)] {
            if self.one(column).is_some() {
                instance["metadata"][field] = self.all(column).into();
            }
        }
        let once = self.one(Column::Once) == Some("true");
        match self.one(Column::Profile) {
            Some(profile) => instance["boot"] = json!({"profile": profile, "once": once}),
            None if once => self.warnings.push("once: has no effect without a profile".into()),
            None => {}
        }
        Some(instance)
    }

    pub fn has_bad(&self, wanted: Column) -> bool {
        self.errors.iter().any(|(column, _)| *column == wanted)
    }

    fn all(&self, wanted: Column) -> Vec<&str> {
        let values = self.values.iter().filter(|(column, _)| *column == wanted);
        values.map(|(_, value)| value.as_str()).collect()
    }

    fn one(&self, column: Column) -> Option<&str> {
        self.all(column).pop()
    }

    fn value(&mut self, column: Column, item: &str) -> Result<String, String> {
        match column {
            Column::Mac => {
                let digits = item.replace(' ', "");
                digits.parse::<Mac>().map_err(|error| error.to_string())?;
                Ok(digits)
            }
            Column::Address => self.address(item),
            Column::Once => flag(item).map(|once| once.to_string()),
            // No message quotes the line, since it may be a private key, pasted by mistake.
            Column::SshKey => {
                ssh_key::shape_flaw(item).map_or(Ok(item.into()), |flaw| Err(flaw.into()))
            }
            _ => Ok(item.into()),
        }
    }

    /// An IPAM lists a host with its subnet's length, as `192.0.2.5/24`.
    fn address(&mut self, item: &str) -> Result<String, String> {
        let (host, length) = item.split_once('/').unwrap_or((item, ""));
        if is_netmask(length) && host.parse::<Ipv4Addr>().is_ok() {
            return Ok(host.into());
        }
        let address = match item.parse::<Address>() {
            Ok(address) => address,
            Err(AddressError::HostBits { given }) => return Ok(given.addr().to_string()),
            Err(error) => return Err(error.to_string()),
        };
        // On a point-to-point link the lower address is a host too (RFC 3021, RFC 6164).
        if address.prefix_len() == if address.is_ipv4() { 31 } else { 127 } {
            self.warnings.push(format!(
                "address: {item} also claims its peer, which can then read this machine's \
                 userdata; write {host} for the one address"
            ));
        }
        if is_netmask(item) || address.single().is_some_and(|ip: IpAddr| ip.is_unspecified()) {
            self.warnings.push(format!("address: no machine has the address {item}"));
        }
        Ok(item.into())
    }
}

fn is_netmask(text: &str) -> bool {
    text.parse().is_ok_and(|mask: Ipv4Addr| {
        let bits = mask.to_bits();
        bits.leading_ones() >= 8 && bits.leading_ones() + bits.trailing_zeros() == 32
    })
}

fn items(column: Column, cell: &str) -> Vec<&str> {
    let is_spaced_mac = cell.len() == 17 && cell.split(' ').all(|pair| pair.len() == 2);
    let is_separator = |c: char| match column {
        Column::Mac if is_spaced_mac => false,
        Column::Mac | Column::Address => matches!(c, ',' | ';' | '|') || c.is_whitespace(),
        Column::Tags => matches!(c, ',' | ';' | '|' | '\r' | '\n'),
        Column::SshKey => matches!(c, '\r' | '\n'),
        _ => false,
    };
    let is_blank = |item: &str| BLANKS.iter().any(|blank| blank.eq_ignore_ascii_case(item));
    cell.split(is_separator).map(str::trim).filter(|item| !is_blank(item)).collect()
}

/// Refuses what the model would accept, or would refuse for the wrong reason.
fn check_cell(column: Column, cell: &str) -> Result<(), String> {
    if cell.contains(char::REPLACEMENT_CHARACTER) {
        return Err("not valid UTF-8 text; save the file as CSV UTF-8".into());
    }
    let is_digits = cell.bytes().all(|byte| byte.is_ascii_digit());
    let is_scientific =
        cell.split_once(['E', 'e']).is_some_and(|(_, power)| power.starts_with('+'));
    let problem = match column {
        Column::Mac if is_scientific || is_digits && cell.len() != 12 => {
            "is a MAC that a spreadsheet took for a number; format the column as text, and type it again"
        }
        // Where a dot groups thousands, 192.168.100.101 is a number.
        Column::Address if is_scientific || is_digits => {
            "is an address that has become a number; format the column as text, and type it again"
        }
        Column::Hostname if cell.contains(|c: char| !c.is_alphanumeric() && !"._-".contains(c)) => {
            "is not a host name"
        }
        Column::Name if ["total", "totals", "grand total"].contains(&&*cell.to_lowercase()) => {
            "looks like a row of sums; delete it, or start it with #"
        }
        Column::Tags if cell.contains('"') => "has a stray quote",
        _ => return Ok(()),
    };
    Err(format!("{cell:?} {problem}"))
}

fn flag(cell: &str) -> Result<bool, String> {
    let word = cell.to_lowercase();
    let is_among = |words: &str| words.split(' ').any(|known| known == word);
    if is_among(YES) || is_among(NO) {
        return Ok(is_among(YES));
    }
    Err(format!("{cell:?} is neither true nor false"))
}
