//! Writes the iPXE script that loads and starts a kernel.

use std::fmt::Write;

use firstlight_model::{Mac, cmdline::ends_ipxe_command};

use crate::{BootFile, Linux, Role};

/// A setting that does not exist. iPXE looks for operators, comments and continuations first and
/// expands settings after, so this hides one from it and then vanishes.
const NOTHING: &str = "${}";

/// `host` is how the machine reached us. `seal` appends the name under which a file is served.
pub fn write(
    linux: &Linux,
    host: &str,
    mac: Mac,
    seal: impl Fn(&mut String, Role, &BootFile),
) -> String {
    let mac = escaped(mac);
    let link = |out: &mut String, role: Role, file: &BootFile| {
        out.extend(["http://", host, "/_/file?name="]);
        seal(out, role, file);
        if role != Role::Other {
            out.extend(["&type=", role.name(), "&mac=", &mac, "\n"]);
        }
    };
    let mut out = String::with_capacity(1024);
    out.push_str("#!ipxe\n");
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
    out.push_str("imgfree ready ||\nboot kernel");
    // Under iPXE from before 2023, an EFI kernel finds only the initrds that its cmdline names.
    for number in 0..linux.initrds.len() {
        let _ = write!(out, " initrd=initrd{number}");
    }
    if !linux.cmdline.is_empty() {
        out.push(' ');
        linux.cmdline.write(&mut out, |out, file| link(out, Role::Other, file));
    }
    out.push('\n');
    out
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
        write(&linux, "h:81", mac, |out, _, file| out.push_str(&file.source.to_string()))
    }

    #[test]
    fn the_lines_are_pixiecores() {
        let expected = "#!ipxe\n\
            kernel --name kernel http://h:81/_/file?name=K&type=kernel&mac=MAC\n\
            initrd --name initrd0 http://h:81/_/file?name=A&type=initrd&mac=MAC\n\
            initrd --name initrd1 http://h:81/_/file?name=B&type=initrd&mac=MAC\n\
            imgfetch --name ready http://h:81/_/booting?mac=MAC ||\n\
            imgfree ready ||\n\
            boot kernel initrd=initrd0 initrd=initrd1 quiet c=http://h:81/_/file?name=C\n";
        assert_eq!(script(""), expected.replace("MAC", "52%3A54%3A00%3Aab%3A00%3A01"));
    }

    #[test]
    fn a_message_stays_text() {
        let script = script("Rack #4 ; shell\r\n--- ${password} C:\\");
        let expected =
            "#!ipxe\necho Rack ${}#4 ${}; shell\necho -- --- $ {password} C:\\${}\nkernel";
        assert!(script.starts_with(expected), "{script}");
    }
}
