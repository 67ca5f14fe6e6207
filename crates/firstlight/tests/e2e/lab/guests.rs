//! The two systems that the lab publishes. Each prints what it was given, and powers off.

use std::{env, fs, path::PathBuf, process::Command};

use firstlight_testkit::{
    Guest, cached,
    qemu::{CONSOLE_ARGS, Linux},
    repository, run,
};

use crate::netboot::wire::mac;

pub const SSH_KEY: &str =
    "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIPlainlyNotARealKeyJustForTheLab0000000000 ops";

const NETWORK: &str = "ip link set lo up; ip link set eth0 up; udhcpc -q -s /configure";
const CONFIGURE: &str = "#!/bin/sh\n[ $1 != bound ] || ip address add $ip/$mask dev eth0";

/// The kernel hands `squashfs=` to init as a variable. With no systemd in the image, this script
/// runs the two stages of cloud-init that the lab needs.
const CLOUD_INIT: &str = r#"
wget -q -O /root.squashfs "$squashfs"
mkdir /lower /upper /work; mount -t squashfs -o loop /root.squashfs /lower
mount -t overlay overlay -o lowerdir=/lower,upperdir=/upper,workdir=/work /mnt
for path in proc sys dev; do mount --bind /$path /mnt/$path; done
PATH=/usr/sbin:/usr/bin:/sbin:/bin chroot /mnt sh -c 'cloud-init init && cloud-init modules --mode final'
echo "lab: hostname: $(hostname)"
echo "lab: ssh key: $(cat /mnt/home/debian/.ssh/authorized_keys)"
"#;

const AGENT: &str = r#"
/firstlight-agent --phone-home
echo "lab: userdata: $(cat /run/config/greeting)"
echo "lab: hostname: $(hostname)"
echo "lab: ssh key: $(cat /run/config/ssh/authorized_keys)"
"#;

/// What the other tests need in the image, and what a machine this small can do without.
const LEFT_OUT: &str = "usr/lib/python3/dist-packages/botocore usr/lib/dracut usr/bin/ignition-validate \
     usr/lib/x86_64-linux-gnu/perl usr/share/perl usr/share/locale usr/share/i18n usr/share/doc usr/share/man";

pub enum System {
    /// Debian's, in this root file system.
    CloudInit(PathBuf),
    /// This static build, in the initrd.
    Agent(PathBuf),
}

impl System {
    /// May need the network, so it comes before the test's namespace.
    pub fn cloud_init() -> Self {
        let image = Guest::image();
        let directory = cached("lab", |directory| {
            let mut pack = Command::new("mksquashfs");
            pack.arg(image)
                .arg(directory.join("root.squashfs"))
                .args(["-quiet", "-comp", "lz4", "-e"]);
            run(pack.args(LEFT_OUT.split_whitespace()));
        });
        Self::CloudInit(directory.join("root.squashfs"))
    }

    pub fn agent() -> Self {
        let built = repository().join("target/agent/firstlight-agent");
        let agent = env::var_os("FIRSTLIGHT_TEST_AGENT").map_or(built, PathBuf::from);
        assert!(agent.is_file(), "{} is missing; run scripts/build-agent", agent.display());
        Self::Agent(agent)
    }

    /// Writes its files into the working directory, and returns the flags that publish them.
    pub fn write_files(&self, linux: &Linux) -> &'static str {
        let initrd =
            |script| linux.initrd(&format!("{NETWORK}{script}")).file("configure", CONFIGURE);
        let (initrd, flags) = match self {
            Self::CloudInit(root) => {
                std::os::unix::fs::symlink(root, "root.squashfs").unwrap();
                let initrd = initrd(CLOUD_INIT).modules(&["loop", "squashfs", "overlay"]);
                (initrd, "--kernel vmlinuz --initrd initrd.img --squashfs root.squashfs")
            }
            Self::Agent(agent) => (
                initrd(AGENT).copy("firstlight-agent", agent),
                "--kernel vmlinuz --initrd initrd.img",
            ),
        };
        fs::copy(initrd.build(), "initrd.img").unwrap();
        fs::copy(linux.kernel(), "vmlinuz").unwrap();
        flags
    }

    pub fn manifest(&self) -> String {
        let (parameters, documents) = match self {
            Self::CloudInit(_) => (
                "network-config=disabled squashfs={{ image.squashfs_url }}
      ds=nocloud;s={{ metadata_url }}/nocloud/;dsmode=net",
                "userdata_template: |
      #!/bin/sh
      echo 'lab: userdata: hello, {{ hostname }}.{{ metadata.domain }}'
    vendordata: |
      #cloud-config
      ssh_genkeytypes: [ed25519]  # RSA takes an emulator a long time",
            ),
            Self::Agent(_) => (
                "firstlight.url={{ metadata_url }}",
                r#"userdata_template: |
      {"greeting": {"content": "hello, {{ hostname }}.{{ metadata.domain }}"}}"#,
            ),
        };
        format!(
            r#"profiles:
  - name: lab
    image: {{release: lab}}
    cmdline: >-
      {CONSOLE_ARGS}
      {parameters}
groups:
  - name: web
    match: {{name: web-*}}
    boot: {{profile: lab, once: true}}
    metadata:
      domain: lab.example
      ssh_keys: [{SSH_KEY}]
    {documents}
instances:
  - name: web-1
    macs: ["{}"]
    metadata: {{hostname: web-1}}
"#,
            mac(1)
        )
    }
}
