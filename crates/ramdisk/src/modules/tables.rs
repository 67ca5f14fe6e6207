//! The text files that `depmod` would write, from which the installer finds and orders modules.

use std::collections::{BTreeMap, HashSet};

use super::Module;

/// By name.
pub type Modules = BTreeMap<String, Module>;

/// `modules.dep`: each module's path, then all that it needs, to be loaded from right to left.
pub fn dependencies(modules: &Modules) -> String {
    let mut table = String::new();
    for module in modules.values() {
        let mut order = Vec::new();
        add_dependencies(module, modules, &mut HashSet::new(), &mut order);
        table += &format!("kernel/{}:", module.path);
        table.extend(order.iter().rev().map(|needed| format!(" kernel/{}", needed.path)));
        table.push('\n');
    }
    table
}

/// Adds each dependency after its own.
fn add_dependencies<'a>(
    module: &'a Module,
    modules: &'a Modules,
    seen: &mut HashSet<&'a str>,
    order: &mut Vec<&'a Module>,
) {
    for name in &module.info.depends {
        if let Some(needed) = modules.get(name)
            && seen.insert(name)
        {
            add_dependencies(needed, modules, seen, order);
            order.push(needed);
        }
    }
}

/// `modules.alias`.
pub fn aliases(modules: &Modules) -> String {
    let mut table = String::new();
    for (name, module) in modules {
        table.extend(module.info.aliases.iter().map(|alias| format!("alias {alias} {name}\n")));
    }
    table
}

/// `modules.softdep`.
pub fn soft_dependencies(modules: &Modules) -> String {
    let mut table = String::new();
    for (name, module) in modules {
        table.extend(module.info.softdeps.iter().map(|list| format!("softdep {name} {list}\n")));
    }
    table
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::modules::Modinfo;

    proptest! {
        #[test]
        fn loading_from_the_right_always_finds_dependencies_loaded(
            edges in prop::collection::vec((0..8_u8, 0..8_u8), 0..24),
        ) {
            let mut modules = Modules::new();
            for number in 0..8 {
                let lower = edges.iter().filter(|(from, to)| *from == number && to < from);
                let depends = lower.map(|(_, to)| to.to_string()).collect();
                let info = Modinfo { depends, ..Modinfo::default() };
                let module = Module { path: number.to_string(), file: "unread".into(), info };
                modules.insert(number.to_string(), module);
            }
            for line in dependencies(&modules).replace("kernel/", "").replace(':', "").lines() {
                let mut loaded = HashSet::new();
                for name in line.split(' ').rev() {
                    let depends = &modules[name].info.depends;
                    prop_assert!(depends.iter().all(|it| loaded.contains(it.as_str())), "{line}");
                    prop_assert!(loaded.insert(name), "{line}");
                }
            }
        }
    }
}
