//! Writes the iPXE script that loads and starts a kernel.

use std::fmt::Write;

use firstlight_model::{
    Mac,
    cmdline::{TooLong, check_length, ends_ipxe_command},
};

use crate::{Arch, BootFile, Linux, Role, seal::sealed_length};

/// A setting that does not exist. iPXE looks for operators, comments and continuations first and
/// expands settings after, so this hides one from it and then vanishes.
const NOTHING: &str = "${}";

/// The shortest address at which a machine could have reached us.
const SHORTEST_HOST: &str = "1.1.1.1";

/// `host` is how the machine reached us. `seal` appends the name under which a file is served.
pub fn write(
    linux: &Linux,
    host: &str,
    mac: Mac,
    arch: Arch,
    seal: impl Fn(&mut String, Role, &BootFile),
) -> Result<String, TooLong> {
    let mac = escaped(mac);
    let link = |out: &mut String, role: Role, file: &BootFile| {
        out.extend(["http://", host, "/_/file?name="]);
        seal(out, role, file);
        match role {
            Role::Other => add_extension(out, file),
            _ => out.extend(["&type=", role.name(), "&mac=", &mac, "\n"]),
        }
    };
    let mut out = String::with_capacity(1024);
    // iPXE joins every image that it holds to the initrd, even a script that it ran before ours.
    out.push_str("#!ipxe\nimgfree\n");
    for line in linux.message.lines() {
        echo(&mut out, line);
    }
    out.push_str("kernel --name kernel ");
    link(&mut out, Role::Kernel, &linux.kernel);
    for (number, initrd) in linux.initrds.iter().enumerate() {
        let _ = write!(out, "initrd --name initrd{number} ");
        link(&mut out, Role::Initrd, initrd);
    }
    out.extend(["imgfetch --name ready http://", host, "/_/booting?mac=", &mac, " ||\n"]);
    out.push_str("imgfree ready ||\nboot ");
    let name_start = out.len();
    out.push_str("kernel");
    // UEFI passes a program its own name as the first word.
    let cmdline_start = if arch == Arch::Ia32 { out.len() } else { name_start };
    // Under iPXE from before 2023, an EFI kernel finds only the initrds that its cmdline names.
    for number in 0..linux.initrds.len() {
        let _ = write!(out, " initrd=initrd{number}");
    }
    if !linux.cmdline.is_empty() {
        out.push(' ');
        linux.cmdline.write(&mut out, |out, file| link(out, Role::Other, file));
    }
    check_length(&out[cmdline_start..])?;
    out.push('\n');
    Ok(out)
}

impl Linux {
    /// Refuses a cmdline that the kernel would cut short, whichever machine asks for it.
    pub fn check_cmdline_length(&self) -> Result<(), TooLong> {
        let seal = |out: &mut String, _, file: &BootFile| {
            out.push_str(&"x".repeat(sealed_length(file)));
        };
        write(self, SHORTEST_HOST, Mac([0; 6]), Arch::Ia32, seal).map(drop)
    }
}

/// Debian's live-boot and Ubuntu's casper tell a file's type by how its URL ends, and save it under
/// whatever follows the last `/`. A fragment gives them both. It changes nothing for the server,
/// and needs no `&`, which would break an init script that passes the cmdline to `eval`.
fn add_extension(url: &mut String, file: &BootFile) {
    if let Some(extension) = file.source.extension() {
        url.extend(["#/file.", extension]);
    }
}

fn escaped(mac: Mac) -> String {
    let mut text = String::with_capacity(27);
    for (position, octet) in mac.0.into_iter().enumerate() {
        text.push_str(if position == 0 { "" } else { "%3A" });
        text.extend(
            [octet >> 4, octet & 15].into_iter().flat_map(|d| char::from_digit(d.into(), 16)),
        );
    }
    text
}

fn echo(out: &mut String, line: &str) {
    // Nothing can hide `${` from iPXE, which expands until none is left.
    let line = line.replace(char::is_control, " ").replace("${", "$ {");
    out.push_str(if line.trim_start().starts_with('-') { "echo --" } else { "echo" });
    for word in line.split_ascii_whitespace() {
        out.extend([" ", if ends_ipxe_command(word) { NOTHING } else { "" }, word]);
    }
    out.extend([if out.ends_with('\\') { NOTHING } else { "" }, "\n"]);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Cmdline, Source};

    fn file(name: &str) -> BootFile {
        Source::Path(name.into()).into()
    }

    fn script(message: &str) -> String {
        let linux = Linux {
            kernel: file("K"),
            initrds: vec![file("A"), file("B")],
            cmdline: Cmdline::expand(r#"quiet c={{ ID "C" }}"#, "ID", |n| Ok(file(n))).unwrap(),
            message: message.to_owned(),
        };
        let mac = Mac([0x52, 0x54, 0, 0xab, 0, 1]);
        let seal = |out: &mut String, _, file: &BootFile| out.push_str(&file.source.to_string());
        write(&linux, "h:81", mac, Arch::X64, seal).unwrap()
    }

    #[test]
    fn the_lines_are_pixiecores_after_an_imgfree() {
        let expected = "#!ipxe\n\
            imgfree\n\
            kernel --name kernel http://h:81/_/file?name=K&type=kernel&mac=MAC\n\
            initrd --name initrd0 http://h:81/_/file?name=A&type=initrd&mac=MAC\n\
            initrd --name initrd1 http://h:81/_/file?name=B&type=initrd&mac=MAC\n\
            imgfetch --name ready http://h:81/_/booting?mac=MAC ||\n\
            imgfree ready ||\n\
            boot kernel initrd=initrd0 initrd=initrd1 quiet c=http://h:81/_/file?name=C\n";
        assert_eq!(script(""), expected.replace("MAC", "52%3A54%3A00%3Aab%3A00%3A01"));
    }

    #[test]
    fn the_limit_counts_every_word_that_the_kernel_gets() {
        let fits = |length, initrds, arch| {
            let linux = Linux {
                kernel: file("K"),
                initrds: vec![file("A"); initrds],
                cmdline: Cmdline::literal(&"a".repeat(length)).unwrap(),
                message: String::new(),
            };
            write(&linux, "h", Mac([2; 6]), arch, |_, _, _| {}).is_ok()
        };
        for (longest, initrds, arch) in
            [(2047, 0, Arch::Ia32), (2032, 1, Arch::Ia32), (2025, 1, Arch::X64)]
        {
            assert!(fits(longest, initrds, arch) && !fits(longest + 1, initrds, arch), "{longest}");
        }
    }

    #[test]
    fn a_message_stays_text() {
        let script = script("Rack #4 ; shell\r\n--- ${password} C:\\");
        let expected =
            "#!ipxe\nimgfree\necho Rack ${}#4 ${}; shell\necho -- --- $ {password} C:\\${}\nkernel";
        assert!(script.starts_with(expected), "{script}");
    }
}
