//! The files that go on a data disk.

use aws_lc_rs::digest::{SHA256, digest};
use firstlight_config_drive::Format;
use serde_json::json;

/// Paths on the disk, each with its content.
pub type Files = Vec<(String, Vec<u8>)>;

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
