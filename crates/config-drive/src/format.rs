//! The three conventions for what a data disk is called and where its files are.

/// A layout of files, known to guests by its volume label.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    LinuxKit,
    /// cloud-init's NoCloud seed.
    NoCloud,
    /// OpenStack's config drive, version 2.
    ConfigDrive,
}

impl Format {
    pub const ALL: [Self; 3] = [Self::NoCloud, Self::LinuxKit, Self::ConfigDrive];

    /// Ignores case, since FAT tools turn labels into capitals.
    pub fn of_label(label: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|format| format.label().eq_ignore_ascii_case(label))
    }

    pub fn label(self) -> &'static str {
        match self {
            Self::LinuxKit => "config",
            Self::NoCloud => "cidata",
            Self::ConfigDrive => "config-2",
        }
    }

    pub fn userdata_path(self) -> &'static str {
        match self {
            Self::LinuxKit => "config",
            Self::NoCloud => "user-data",
            Self::ConfigDrive => "openstack/latest/user_data",
        }
    }

    /// LinuxKit's own disks have no metadata. Ours may hold NoCloud's, which its agent ignores.
    pub fn metadata_path(self) -> &'static str {
        match self {
            Self::LinuxKit | Self::NoCloud => "meta-data",
            Self::ConfigDrive => "openstack/latest/meta_data.json",
        }
    }
}
