//! Firecracker's counters, for Prometheus or in Firecracker's own JSON layout.

use std::{collections::BTreeMap, fmt::Write, sync::Arc};

use firstlight_tap::Counter;

use crate::{VmId, vm::Vm};

/// Calls to `/mmds` and `/mmds/config`, for all VMs together.
#[derive(Default)]
pub struct CallCounters {
    pub get: Counter,
    pub put: Writes,
    pub patch: Writes,
    /// Configurations that ask for V1, accepted or not.
    pub deprecated: Counter,
}

#[derive(Default)]
pub struct Writes {
    count: Counter,
    fails: Counter,
}

impl Writes {
    pub fn record<T, E>(&self, outcome: Result<T, E>) -> Result<T, E> {
        self.count.add(1);
        outcome.inspect_err(|_| self.fails.add(1))
    }
}

impl CallCounters {
    /// Each counter's group, name, meaning and value.
    fn read(&self) -> [(&'static str, &'static str, &'static str, u64); 6] {
        [
            ("get_api_requests", "mmds_count", "GETs by the host", self.get.get()),
            ("put_api_requests", "mmds_count", "PUTs by the host", self.put.count.get()),
            ("put_api_requests", "mmds_fails", "PUTs refused", self.put.fails.get()),
            ("patch_api_requests", "mmds_count", "PATCHes by the host", self.patch.count.get()),
            ("patch_api_requests", "mmds_fails", "PATCHes refused", self.patch.fails.get()),
            (
                "deprecated_api",
                "deprecated_http_api_calls",
                "PUTs of a V1 configuration",
                self.deprecated.get(),
            ),
        ]
    }
}

type Groups = BTreeMap<&'static str, BTreeMap<&'static str, u64>>;

/// Sums over the VMs.
pub fn as_json(vms: &[(VmId, Arc<Vm>)], calls: Option<&CallCounters>) -> Groups {
    let mut groups = Groups::new();
    let mmds = groups.entry("mmds").or_default();
    // Firecracker reports every counter from the start, so they are there with no VM too.
    mmds.extend(Vm::counter_names().map(|name| (name, 0)));
    for (name, _, value) in vms.iter().flat_map(|(_, vm)| vm.counters()) {
        *mmds.entry(name).or_default() += value;
    }
    for (group, name, _, value) in calls.into_iter().flat_map(CallCounters::read) {
        groups.entry(group).or_default().insert(name, value);
    }
    groups
}

/// One series for each VM.
pub fn as_prometheus(vms: &[(VmId, Arc<Vm>)], calls: Option<&CallCounters>) -> String {
    let mut families = BTreeMap::<String, String>::new();
    let mut add = |group: &str, name: &str, meaning: &str, labels: &str, value: u64| {
        let name = format!("firstlight_{group}_{name}_total");
        let header = || format!("# HELP {name} {meaning}\n# TYPE {name} counter\n");
        _ = writeln!(families.entry(name.clone()).or_insert_with(header), "{name}{labels} {value}");
    };
    for (id, vm) in vms {
        for (name, meaning, value) in vm.counters() {
            add("mmds", name, meaning, &format!("{{vm=\"{id}\"}}"), value);
        }
    }
    for (group, name, meaning, value) in calls.into_iter().flat_map(CallCounters::read) {
        add(group, name, meaning, "", value);
    }
    families.into_values().collect()
}
