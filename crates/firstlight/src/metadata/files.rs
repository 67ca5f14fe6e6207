//! The files that go on a data disk.

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_config_drive::Format;
use firstlight_dialects::{
    Dialect, Settings,
    nocloud::{NETWORK_CONFIG, TALOS_NETWORK_CONFIG},
};
use firstlight_model::Record;
use serde_json::json;

/// Paths on the disk, each with its content.
pub type Files = Vec<(String, Vec<u8>)>;

/// The pages that the server would give this instance.
pub fn of_record(format: Format, record: &Record, settings: &Settings, for_talos: bool) -> Files {
    let (dialect, directory) = match format {
        Format::LinuxKit | Format::NoCloud => (Dialect::NoCloud, ""),
        Format::ConfigDrive => (Dialect::OpenStack, "openstack/latest/"),
    };
    let tree = dialect.render(record, settings);
    let listing = tree.get("").map(|page| String::from_utf8_lossy(&page.body)).unwrap_or_default();
    let page = |name: &str| match name {
        NETWORK_CONFIG if for_talos => tree.get(TALOS_NETWORK_CONFIG).or_else(|| tree.get(name)),
        _ => tree.get(name),
    };
    let file = |name: &str| match (format, name, page(name)?.body.to_vec()) {
        (Format::LinuxKit, "user-data", content) => Some((format.userdata_path().into(), content)),
        (Format::LinuxKit, name, _) if name != "meta-data" => None,
        // Over HTTP an absent file is an empty one. On a disk only `user-data` has to be there.
        (_, name, content) if content.is_empty() && name != "user-data" => None,
        (_, name, content) => Some((format!("{directory}{name}"), content)),
    };
    listing.lines().filter_map(file).collect()
}

/// cloud-init needs an instance id, and repeats its first boot when that changes. So the id is
/// drawn from the userdata: new data takes effect, and the same data gives the same disk.
pub fn of_userdata(format: Format, userdata: Vec<u8>) -> Files {
    let mut start = [0; 16];
    start.copy_from_slice(&digest(&SHA256, &userdata).as_ref()[..16]);
    let id = uuid::Builder::from_custom_bytes(start).into_uuid().to_string();
    let metadata = match format {
        Format::LinuxKit => None,
        Format::NoCloud => Some(format!("instance-id: {id}\n")),
        Format::ConfigDrive => Some(json!({"uuid": id}).to_string()),
    };
    let metadata = metadata.map(|text| (format.metadata_path().to_owned(), text.into_bytes()));
    metadata.into_iter().chain([(format.userdata_path().to_owned(), userdata)]).collect()
}
