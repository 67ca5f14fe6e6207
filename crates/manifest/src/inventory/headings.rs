//! What a column's heading means.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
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

/// Our own headings, in lower case and with nothing but letters.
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

/// Other tools' and people's headings: a word that names the column, and the words that may stand
/// around it. A word that is not listed, as in `BMC MAC`, `Mgmt IP` or `Gateway IP`, may make it
/// some other device's. No heading is taken for `profile`, since that could reinstall a machine.
const PHRASES: [(Column, &str, &[&str]); 6] = [
    (
        Column::Mac,
        "mac macs hwaddr hwaddress hardwareaddress hardwareethernet ethernetaddress",
        &[ADDRESS_WORDS, INTERFACE_WORDS, "system server port onboard embedded integrated"],
    ),
    (Column::Address, "ip ips ipv", &[ADDRESS_WORDS, INTERFACE_WORDS, "static fixed"]),
    (Column::Once, "once", &["install reinstall netboot boot pxe only"]),
    (Column::SshKey, "authorizedkeys authorizedkey sshpubkey", &["ssh"]),
    (
        Column::Name,
        "host server machine node device computer instance vm nom nombre nome naam",
        &["name"],
    ),
    (
        Column::Hostname,
        "fqdn dnsname rechnername nomdhôte nomdhte nombredehost nomehost hostnaam",
        &[],
    ),
];
/// A word from a file in a legacy code page has lost its accented letters.
const ADDRESS_WORDS: &str = "address addresses addr adresse adres dirección direccion direccin \
                             endereço endereo indirizzo адрес 地址 アドレス";
const INTERFACE_WORDS: &str =
    "nic eth eno ethernet lan lom ocp interface pxe boot host primary secondary";
/// Bounds the search for a phrase's words.
const MAX_PHRASE_LENGTH: usize = 48;

/// What vendors call a baseboard management controller, and its network.
const BMC_WORDS: [&str; 10] =
    ["bmc", "ipmi", "idrac", "drac", "ilo", "ilom", "imm", "xcc", "cimc", "oob"];

impl Column {
    /// Ignores case, spaces, punctuation and digits, so `MAC Address 2` and `IPv6` are known.
    pub fn of(heading: &str) -> Option<Self> {
        let letters = letters(heading);
        HEADINGS.iter().find(|(_, names)| names.contains(&letters.as_str())).map(|entry| entry.0)
    }

    /// The column that a heading which is not one of ours describes, as `NIC1 MAC` does.
    pub fn inferred_from(heading: &str) -> Option<Self> {
        let letters = letters(heading);
        if letters.len() > MAX_PHRASE_LENGTH {
            return None;
        }
        let matches = |(_, cores, others): &&(Self, &str, &[&str])| {
            let mut splits = cores.split(' ').filter_map(|core| letters.split_once(core));
            splits.any(|(before, after)| is_made_of(before, others) && is_made_of(after, others))
        };
        PHRASES.iter().find(matches).map(|entry| entry.0)
    }

    /// The column that `heading` is one slip of the finger away from.
    pub fn misspelt_as(heading: &str) -> Option<Self> {
        let letters = letters(heading);
        // Short words are a slip away from other words: `ID` from `IP`, `Max` from `MAC`.
        let is_near = |name: &&str| {
            name.len() > 3
                && letters.len() <= MAX_PHRASE_LENGTH
                && strsim::damerau_levenshtein(&letters, name) == 1
        };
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

    /// Whether the column can give an instance its name.
    pub fn is_naming(self) -> bool {
        matches!(self, Self::Name | Self::Hostname)
    }
}

pub fn mentions_bmc(heading: &str) -> bool {
    let mut words = heading.split(|c: char| !c.is_alphabetic());
    words.any(|word| BMC_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
}

fn is_made_of(letters: &str, lists: &[&str]) -> bool {
    let words = lists.iter().flat_map(|list| list.split(' '));
    let mut rests = words.filter_map(|word| letters.strip_prefix(word));
    letters.is_empty() || rests.any(|rest| is_made_of(rest, lists))
}

fn letters(heading: &str) -> String {
    heading.chars().filter(|c| c.is_alphabetic()).flat_map(char::to_lowercase).collect()
}
