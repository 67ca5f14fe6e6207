//! depmod's lists: which modules serve a device, and what each needs first. See
//! <https://man7.org/linux/man-pages/man5/modules.dep.5.html>.

use std::collections::{HashMap, HashSet};

use glob::Pattern;

#[derive(Default)]
pub struct Index {
    modules: HashMap<String, Module>,
    /// A pattern of modaliases, and the module that serves them.
    aliases: Vec<Alias>,
}

#[derive(Default)]
struct Module {
    path: String,
    /// Names or aliases.
    before: Vec<String>,
    after: Vec<String>,
}

struct Alias {
    pattern: String,
    /// How much of the pattern is plain text. That rules out nearly all of them at little cost.
    plain_length: usize,
    module: String,
}

impl Index {
    /// From the text of `modules.dep`, `modules.alias` and `modules.softdep`.
    pub fn parse(dependencies: &str, aliases: &str, soft_dependencies: &str) -> Self {
        let mut index = Self::default();
        for (path, needed) in dependencies.lines().filter_map(|line| line.split_once(':')) {
            let before = needed.split_whitespace().rev().map(module_name).collect();
            let module = Module { path: path.to_owned(), before, after: Vec::new() };
            index.modules.insert(module_name(path), module);
        }
        index.aliases.extend(aliases.lines().filter_map(Alias::parse));
        for line in soft_dependencies.lines() {
            index.add_soft_dependencies(line);
        }
        index
    }

    /// `softdep MODULE pre: NAME... post: NAME...`
    pub fn add_soft_dependencies(&mut self, line: &str) {
        let words: Vec<_> = line.split_whitespace().collect();
        let ["softdep", name, ref rest @ ..] = words[..] else { return };
        let Some(module) = self.modules.get_mut(&name.replace('-', "_")) else { return };
        let mut is_after = false;
        for word in rest {
            match *word {
                "pre:" => is_after = false,
                "post:" => is_after = true,
                name if is_after => module.after.push(name.to_owned()),
                name => module.before.push(name.to_owned()),
            }
        }
    }

    /// The modules that a name or a modalias stands for.
    pub fn find(&self, wanted: &str) -> Vec<&str> {
        if let Some((name, _)) = self.modules.get_key_value(&wanted.replace('-', "_")) {
            return vec![name];
        }
        let matching = self.aliases.iter().filter(|alias| alias.matches(wanted));
        matching.map(|alias| alias.module.as_str()).collect()
    }

    /// The name and path of `name` and of all that goes with it, in the order in which to load them.
    /// Those in `seen` are left out, and the rest are added to it.
    pub fn load_order(&self, name: &str, seen: &mut HashSet<String>) -> Vec<(&str, &str)> {
        let mut order = Vec::new();
        self.add_with_needs(name, seen, &mut order);
        // What follows a module comes last, since it may need any of those before.
        let mut next = 0;
        while let Some((name, _)) = order.get(next) {
            for follower in self.find_all(&self.modules[*name].after) {
                self.add_with_needs(follower, seen, &mut order);
            }
            next += 1;
        }
        order
    }

    fn add_with_needs<'a>(
        &'a self,
        name: &str,
        seen: &mut HashSet<String>,
        order: &mut Vec<(&'a str, &'a str)>,
    ) {
        let Some((name, module)) = self.modules.get_key_value(name) else { return };
        if !seen.insert(name.clone()) {
            return;
        }
        for needed in self.find_all(&module.before) {
            self.add_with_needs(needed, seen, order);
        }
        order.push((name, &module.path));
    }

    fn find_all(&self, wanted: &[String]) -> Vec<&str> {
        wanted.iter().flat_map(|wanted| self.find(wanted)).collect()
    }
}

impl Alias {
    /// `alias PATTERN MODULE`. A pattern from a device tree may hold spaces.
    fn parse(line: &str) -> Option<Self> {
        let (pattern, module) = line.strip_prefix("alias ")?.rsplit_once(' ')?;
        // To the glob crate, two stars mean any depth of directories.
        let pattern = pattern.replace("**", "*");
        let plain_length = pattern.find(['*', '?', '[']).unwrap_or(pattern.len());
        Some(Self { pattern, plain_length, module: module.replace('-', "_") })
    }

    fn matches(&self, modalias: &str) -> bool {
        modalias.starts_with(&self.pattern[..self.plain_length])
            && Pattern::new(&self.pattern).is_ok_and(|pattern| pattern.matches(modalias))
    }
}

/// The kernel writes `_` where a file's name has `-`.
fn module_name(path: &str) -> String {
    let file = path.rsplit('/').next().unwrap_or(path);
    file.split('.').next().unwrap_or(file).replace('-', "_")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn index() -> Index {
        Index::parse(
            "k/ahci.ko: k/libahci.ko k/libata.ko\nk/libahci.ko: k/libata.ko\nk/libata.ko:\n\
             k/usb-storage.ko:\nk/uas.ko: k/usb-storage.ko\nk/crc32c_generic.ko:\n",
            "# Aliases extracted from modules themselves.\n\
             alias pci:v*d*sv*sd*bc01sc06i01* ahci\n\
             alias usb:v03EBp2002d0[1-3]*dc* usb_storage\nalias crc32c crc32c_generic\n",
            "softdep usb-storage pre: crc32c built_in post: uas\n",
        )
    }

    fn paths(index: &Index, name: &str, seen: &mut HashSet<String>) -> Vec<String> {
        index.load_order(name, seen).into_iter().map(|(_, path)| path.to_owned()).collect()
    }

    #[test]
    fn a_modalias_finds_its_driver() {
        let index = index();
        assert_eq!(index.find("pci:v00008086d00002922sv00001AF4sd00001100bc01sc06i01"), ["ahci"]);
        assert_eq!(index.find("usb:v03EBp2002d0200dc00"), ["usb_storage"]);
        assert_eq!(index.find("usb-storage"), ["usb_storage"]);
        assert!(index.find("usb:v03EBp2002d0400dc00").is_empty());
    }

    #[test]
    fn what_a_module_needs_comes_first_and_only_once() {
        let index = index();
        let seen = &mut HashSet::new();
        assert_eq!(paths(&index, "libahci", seen), ["k/libata.ko", "k/libahci.ko"]);
        assert_eq!(paths(&index, "ahci", seen), ["k/ahci.ko"]);
        assert_eq!(
            paths(&index, "usb_storage", seen),
            ["k/crc32c_generic.ko", "k/usb-storage.ko", "k/uas.ko"]
        );
    }

    #[test]
    fn a_module_that_follows_another_may_be_asked_for_first() {
        let order = paths(&index(), "uas", &mut HashSet::new());
        assert_eq!(order, ["k/crc32c_generic.ko", "k/usb-storage.ko", "k/uas.ko"]);
    }

    proptest! {
        #[test]
        fn any_lists_give_each_module_at_most_once(
            dependencies in "([abc]\\.ko:( [abcd]\\.ko){0,3}\n){0,5}",
            aliases in "(alias [xé*?\\[\\]-]{0,6} [abd]\n){0,5}",
            soft in "(softdep [abc]( pre:| post:| [abx]){0,4}\n){0,3}",
        ) {
            let index = Index::parse(&dependencies, &aliases, &soft);
            let mut seen = HashSet::new();
            let names = ["x", "a"].into_iter().flat_map(|wanted| index.find(wanted));
            let all: Vec<_> = names.flat_map(|name| paths(&index, name, &mut seen)).collect();
            prop_assert_eq!(all.iter().collect::<HashSet<_>>().len(), all.len());
        }
    }
}
