//! Firecracker's routes, for the default VM or under `/vms/{id}`, and those for many VMs.

use std::{collections::HashMap, sync::Arc};

use bytes::Bytes;
use firstlight_http::RequestBody;
use firstlight_tap::Status;
use http::{HeaderValue, Method, Request, Response, StatusCode, header, request::Parts};
use http_body_util::{BodyExt, Full};
use hyper::body::Body;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::metrics::{self, CallCounters};
use crate::{
    Fault, Fleet, VmConfig, VmId,
    config::{Interface, MmdsConfig, Version, check_interface_id},
    parse_json,
    vm::Vm,
};

pub type Reply = Response<Full<Bytes>>;

pub struct Api {
    fleet: Arc<Fleet>,
    payload_limit: usize,
    calls: CallCounters,
}

struct Call {
    head: Parts,
    body: Vec<u8>,
}

impl Call {
    fn json<T: DeserializeOwned>(&self) -> Result<T, Fault> {
        Ok(parse_json(&self.body)?)
    }
}

impl Api {
    pub fn new(fleet: Arc<Fleet>, payload_limit: usize) -> Self {
        Self { fleet, payload_limit, calls: CallCounters::default() }
    }

    pub async fn handle(self: Arc<Self>, request: Request<RequestBody>) -> Reply {
        let (head, body) = request.into_parts();
        let outcome = match read_body(body, self.payload_limit).await {
            Ok(body) => self.route(&Call { head, body }).await,
            Err(fault) => Err(fault),
        };
        let mut reply = outcome.unwrap_or_else(|fault| {
            let is_payload = matches!(fault, Fault::PayloadTooLarge { .. });
            let key = if is_payload { "error" } else { "fault_message" };
            let mut reply = json_reply(json!({key: fault.to_string()}).to_string());
            *reply.status_mut() = fault.status();
            reply
        });
        reply.headers_mut().insert(header::SERVER, HeaderValue::from_static("Firecracker API"));
        reply
    }

    async fn route(&self, call: &Call) -> Result<Reply, Fault> {
        let method = &call.head.method;
        match (method.as_str(), call.body.is_empty()) {
            ("PUT" | "PATCH", true) => return Err(Fault::EmptyBody(method.clone())),
            ("GET" | "DELETE", false) => return Err(Fault::UnexpectedBody(method.clone())),
            _ => {}
        }
        let path: Vec<_> = call.head.uri.path().split('/').filter(|s| !s.is_empty()).collect();
        match (method.as_str(), &path[..]) {
            ("GET", ["vms"]) => {
                let statuses = self.fleet.taps.statuses().await;
                let vms = self.fleet.all();
                serialized(
                    &vms.iter().map(|(id, vm)| summary(id, vm, &statuses)).collect::<Vec<_>>(),
                )
            }
            ("GET", ["vms", id]) => {
                let id = id.parse()?;
                let statuses = self.fleet.taps.statuses().await;
                serialized(&summary(&id, &*self.vm(&id)?, &statuses))
            }
            ("DELETE", ["vms", id]) => self.fleet.remove(&id.parse()?).await.map(|()| done()),
            ("GET", ["metrics"]) => self.metrics(call, &self.fleet.all(), Some(&self.calls)),
            (_, ["vms", id, path @ ..]) => self.route_vm(call, &id.parse()?, path).await,
            _ => self.route_vm(call, &VmId::default(), &path).await,
        }
    }

    async fn route_vm(&self, call: &Call, id: &VmId, path: &[&str]) -> Result<Reply, Fault> {
        let (method, fleet, calls) = (&call.head.method, &self.fleet, &self.calls);
        match (method.as_str(), path) {
            ("GET", ["mmds"]) => {
                calls.get.add(1);
                Ok(json_reply(self.vm(id)?.document().for_host()))
            }
            ("PUT", ["mmds"]) => {
                let put = async { fleet.put_data(id, &call.json()?).await };
                calls.put.record(put.await).map(|()| done())
            }
            ("PATCH", ["mmds"]) => {
                let outcome = call.json().and_then(|patch| fleet.patch_data(id, &patch));
                calls.patch.record(outcome).map(|()| done())
            }
            ("GET", ["mmds", "config"]) => serialized(&self.vm(id)?.config().mmds_in_effect()),
            ("PUT", ["mmds", "config"]) => calls.put.record(self.put_mmds_config(call, id).await),
            ("GET", ["network-interfaces", name]) => {
                serialized(interface(&self.vm(id)?.config(), name)?)
            }
            ("PUT", ["network-interfaces"]) => Err(Fault::EmptyId),
            ("PUT", ["network-interfaces", name]) => self.put_interface(call, id, name).await,
            ("DELETE", ["network-interfaces", name]) => {
                self.configure(id, |config| {
                    interface(config, name)?;
                    config.remove_interface(name);
                    Ok(())
                })
                .await
            }
            ("GET", ["vm", "config"]) => serialized(&self.vm(id)?.config().in_effect()),
            ("PUT", ["vm", "config"]) => fleet.put_config(id, call.json()?).await.map(|()| done()),
            ("GET", ["metrics"]) => self.metrics(call, &[(id.clone(), self.vm(id)?)], None),
            _ => Err(Fault::NoRoute(Method::clone(method), call.head.uri.path().to_owned())),
        }
    }

    async fn put_mmds_config(&self, call: &Call, id: &VmId) -> Result<Reply, Fault> {
        let mmds: MmdsConfig = call.json()?;
        let (version, is_empty) = (mmds.version, mmds.network_interfaces.is_empty());
        if version == Version::V1 {
            self.calls.deprecated.add(1);
        }
        let change = |config: &mut VmConfig| {
            config.mmds = Some(mmds);
            // Firecracker reports a bad address first.
            config.check()?;
            if is_empty { Err(Fault::NoInterfaces) } else { Ok(()) }
        };
        let mut reply = self.configure(id, change).await?;
        if version == Version::V1 {
            reply.headers_mut().insert("deprecation", HeaderValue::from_static("true"));
        }
        Ok(reply)
    }

    async fn put_interface(&self, call: &Call, id: &VmId, name: &str) -> Result<Reply, Fault> {
        check_interface_id(name)?;
        let interface: Interface = call.json()?;
        if interface.iface_id != name {
            return Err(Fault::IdMismatch { path: name.to_owned(), body: interface.iface_id });
        }
        self.configure(id, |config| {
            config.put_interface(interface);
            Ok(())
        })
        .await
    }

    async fn configure(
        &self,
        id: &VmId,
        change: impl FnOnce(&mut VmConfig) -> Result<(), Fault>,
    ) -> Result<Reply, Fault> {
        self.fleet.configure(id, change).await.map(|()| done())
    }

    /// Before anything is written to it, the default VM reads as a new Firecracker process does.
    fn vm(&self, id: &VmId) -> Result<Arc<Vm>, Fault> {
        match self.fleet.get(id) {
            Some(vm) => Ok(vm),
            None if *id == VmId::default() => Vm::new().map(Arc::new),
            None => Err(Fault::NoSuchVm(id.clone())),
        }
    }

    fn metrics(
        &self,
        call: &Call,
        vms: &[(VmId, Arc<Vm>)],
        calls: Option<&CallCounters>,
    ) -> Result<Reply, Fault> {
        if call.head.headers.get(header::ACCEPT).is_some_and(|accept| accept == "application/json")
        {
            return serialized(&metrics::as_json(vms, calls));
        }
        Ok(reply("text/plain; version=0.0.4", metrics::as_prometheus(vms, calls).into()))
    }
}

/// Reads on past the limit, since a client that is still sending would not see the refusal.
/// A body that is declared too large is refused before any of it has come, as Firecracker does.
async fn read_body(mut body: RequestBody, limit: usize) -> Result<Vec<u8>, Fault> {
    let mut bytes = Vec::new();
    loop {
        let to_come = usize::try_from(body.size_hint().lower()).unwrap_or(usize::MAX);
        let size = bytes.len().saturating_add(to_come);
        if size > limit {
            return Err(Fault::PayloadTooLarge { size, limit });
        }
        let Some(frame) = body.frame().await else { return Ok(bytes) };
        let data = frame.map_err(|_| Fault::BrokenBody)?.into_data().unwrap_or_default();
        bytes.extend_from_slice(&data);
    }
}

fn interface<'a>(config: &'a VmConfig, id: &str) -> Result<&'a Interface, Fault> {
    config.interface(id).ok_or_else(|| Fault::NoSuchInterface(id.to_owned()))
}

/// What tells an operator why a guest gets no answer.
fn summary(id: &VmId, vm: &Vm, statuses: &HashMap<String, Status>) -> Value {
    let config = vm.config();
    let interfaces = config.interfaces.iter().map(|interface| {
        let state = match statuses.get(&interface.host_dev_name) {
            None | Some(Status::Waiting) => "waiting".to_owned(),
            Some(Status::Attached) if config.has_access(interface) => "serving".to_owned(),
            Some(Status::Attached) => "blocked".to_owned(),
            Some(Status::Failed(reason)) => format!("failed: {reason}"),
        };
        let Interface { iface_id, host_dev_name, .. } = interface;
        json!({"iface_id": iface_id, "host_dev_name": host_dev_name, "state": state})
    });
    json!({"id": id, "data_size": vm.document().size(), "interfaces": Value::from_iter(interfaces)})
}

fn done() -> Reply {
    let mut reply = Reply::default();
    *reply.status_mut() = StatusCode::NO_CONTENT;
    reply
}

fn serialized(value: &impl Serialize) -> Result<Reply, Fault> {
    Ok(json_reply(serde_json::to_vec(value)?))
}

fn json_reply(body: impl Into<Bytes>) -> Reply {
    reply("application/json", body.into())
}

fn reply(content_type: &'static str, body: Bytes) -> Reply {
    let mut reply = Reply::new(Full::new(body));
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}
