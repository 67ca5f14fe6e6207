//! The VMs of one process. A change to one either takes effect in the kernel, on disk and in
//! memory, or is undone.

use std::{collections::BTreeMap, path::Path, sync::Arc};

use firstlight_tap::Taps;
use parking_lot::RwLock;
use serde_json::Value;

use crate::{
    Fault, VmConfig, VmId,
    document::Document,
    state::{StateDir, StateError},
    vm::Vm,
};

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Tap(#[from] firstlight_tap::Error),
}

pub struct Fleet {
    vms: RwLock<BTreeMap<VmId, Arc<Vm>>>,
    /// Held while a VM is added, configured or removed.
    changing: tokio::sync::Mutex<()>,
    pub(crate) taps: Taps,
    state: Option<Arc<StateDir>>,
    size_limit: usize,
}

impl Fleet {
    /// Attaches the VMs that `state_dir` holds. Their documents are unset.
    pub async fn start(size_limit: usize, state_dir: Option<&Path>) -> Result<Self, StartError> {
        let fleet = Self {
            vms: RwLock::default(),
            changing: tokio::sync::Mutex::default(),
            taps: Taps::start()?,
            state: state_dir.map(StateDir::open).transpose()?.map(Arc::new),
            size_limit,
        };
        let Some(state) = &fleet.state else { return Ok(fleet) };
        for (id, config) in state.load()? {
            let vm = fleet.check(&id, &config).and_then(|()| Vm::new());
            let vm = Arc::new(vm.map_err(|fault| state.invalid(&id, fault))?);
            // One interface that is unfit today must not keep all other VMs from their data.
            if let Err(fault) = fleet.apply(&vm, config).await {
                tracing::warn!(vm = %id, "{fault}");
            }
            fleet.vms.write().insert(id, vm);
        }
        Ok(fleet)
    }

    /// See [`Taps::failure`].
    pub async fn failure(&self) {
        self.taps.failure().await;
    }

    /// Resets the guests' connections. Their filters stay.
    pub async fn stop(&self) {
        let _changing = self.changing.lock().await;
        self.taps.stop().await;
    }

    pub(crate) fn get(&self, id: &VmId) -> Option<Arc<Vm>> {
        self.vms.read().get(id).cloned()
    }

    pub(crate) fn all(&self) -> Vec<(VmId, Arc<Vm>)> {
        self.vms.read().iter().map(|(id, vm)| (id.clone(), vm.clone())).collect()
    }

    /// Adds the VM if it is new.
    pub async fn put_data(&self, id: &VmId, value: &Value) -> Result<(), Fault> {
        let document = Document::new(value, self.size_limit)?;
        if let Some(vm) = self.get(id) {
            return vm.change_document(|_| Ok(document));
        }
        let _changing = self.changing.lock().await;
        let vm = self.get_or_make(id)?;
        vm.change_document(|_| Ok(document))?;
        self.vms.write().insert(id.clone(), vm);
        Ok(())
    }

    pub(crate) fn patch_data(&self, id: &VmId, patch: &Value) -> Result<(), Fault> {
        let vm = self.get(id).ok_or(Fault::NotInitialized)?;
        vm.change_document(|document| document.patched(patch, self.size_limit))
    }

    pub async fn put_config(&self, id: &VmId, new: VmConfig) -> Result<(), Fault> {
        let replace = |config: &mut VmConfig| {
            *config = new;
            Ok(())
        };
        self.configure(id, replace).await
    }

    /// Adds the VM if it is new. Once begun, this must be polled to its end.
    pub(crate) async fn configure(
        &self,
        id: &VmId,
        change: impl FnOnce(&mut VmConfig) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let _changing = self.changing.lock().await;
        let vm = self.get_or_make(id)?;
        let mut config = vm.config();
        change(&mut config)?;
        self.check(id, &config)?;
        self.commit(id, &vm, Some(config)).await?;
        self.vms.write().insert(id.clone(), vm);
        Ok(())
    }

    pub(crate) async fn remove(&self, id: &VmId) -> Result<(), Fault> {
        let _changing = self.changing.lock().await;
        let vm = self.get(id).ok_or_else(|| Fault::NoSuchVm(id.clone()))?;
        self.commit(id, &vm, None).await?;
        self.vms.write().remove(id);
        Ok(())
    }

    fn get_or_make(&self, id: &VmId) -> Result<Arc<Vm>, Fault> {
        self.get(id).map_or_else(|| Vm::new().map(Arc::new), Ok)
    }

    fn check(&self, id: &VmId, config: &VmConfig) -> Result<(), Fault> {
        config.check()?;
        let vms = self.vms.read();
        for (index, interface) in config.interfaces.iter().enumerate() {
            let device = &interface.host_dev_name;
            let ours = config.interfaces[..index].iter().find(|i| i.host_dev_name == *device);
            let owner = ours.map(|interface| (id, interface.iface_id.clone())).or_else(|| {
                let mut others = vms.iter().filter(|(other, _)| *other != id);
                others.find_map(|(other, vm)| Some((other, vm.interface_on(device)?)))
            });
            if let Some((vm, interface)) = owner {
                return Err(Fault::DeviceTaken {
                    device: device.clone(),
                    interface,
                    vm: vm.clone(),
                });
            }
        }
        Ok(())
    }

    /// `None` is the VM's removal.
    async fn commit(&self, id: &VmId, vm: &Arc<Vm>, config: Option<VmConfig>) -> Result<(), Fault> {
        let (old, new) = (vm.config(), config.clone().unwrap_or_default());
        let left_a_device =
            old.interfaces.iter().any(|i| new.interface_on(&i.host_dev_name).is_none());
        let mut outcome = self.apply(vm, new).await;
        if let (Ok(()), Some(state)) = (&outcome, self.state.clone()) {
            let id = id.clone();
            let saved = tokio::task::spawn_blocking(move || state.save(&id, config.as_ref())).await;
            outcome = saved
                .unwrap_or_else(|e| std::panic::resume_unwind(e.into_panic()))
                .map_err(Fault::from);
        }
        if outcome.is_err() {
            if let Err(fault) = self.apply(vm, old).await {
                tracing::warn!(vm = %id, "{fault}");
            }
        } else if left_a_device {
            vm.tokens.revoke_all();
        }
        outcome
    }

    /// Does all that it can, and returns the first error.
    async fn apply(&self, vm: &Arc<Vm>, config: VmConfig) -> Result<(), Fault> {
        let mut outcome = Ok(());
        // Before the settings change, so that an interface on its way out never sees laxer ones.
        for old in vm.config().interfaces {
            if config.interface_on(&old.host_dev_name).is_none() {
                outcome = outcome.and(self.taps.detach(&old.host_dev_name).await);
            }
        }
        vm.set_config(config.clone());
        for interface in &config.interfaces {
            let attachment = vm.attachment(&config, interface);
            outcome = outcome.and(self.taps.attach(&interface.host_dev_name, attachment).await);
        }
        Ok(outcome?)
    }
}
