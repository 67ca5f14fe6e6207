//! What is wanted on each interface name, and the work of making the kernel agree. Every call here
//! blocks.

use std::{collections::HashMap, net::Ipv4Addr, sync::Arc};

use tokio::{runtime::Handle, task::JoinHandle};

use crate::{
    Attachment, Error, Listener,
    driver::Driver,
    error::Step,
    kernel::{Event, Link, PacketSocket, Route},
    stack::MAX_MTU,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Status {
    /// No interface has the name yet.
    Waiting,
    Attached,
    /// It is tried again whenever the interface changes.
    Failed(String),
}

pub struct Table {
    route: Route,
    entries: HashMap<String, Entry>,
}

struct Entry {
    wanted: Attachment,
    status: Status,
    filter: Option<Filter>,
    running: Option<Running>,
}

#[derive(Clone, Copy, PartialEq)]
struct Filter {
    index: i32,
    address: Ipv4Addr,
}

struct Running {
    socket: Arc<PacketSocket>,
    task: JoinHandle<()>,
    listener: Listener,
    address: Ipv4Addr,
    mtu: usize,
}

impl Running {
    /// After this returns, nothing more is answered.
    fn stop(self) {
        self.task.abort();
        _ = Handle::current().block_on(self.task);
    }
}

impl Table {
    pub fn new(route: Route) -> Self {
        Self { route, entries: HashMap::new() }
    }

    pub fn attach(&mut self, name: &str, wanted: Attachment) -> Result<(), Error> {
        let entry = match self.entries.remove(name) {
            Some(entry) => Entry { wanted, ..entry },
            None => Entry { wanted, status: Status::Waiting, filter: None, running: None },
        };
        self.entries.insert(name.to_owned(), entry);
        self.reconcile(name)
    }

    pub fn detach(&mut self, name: &str) -> Result<(), Error> {
        let Some(entry) = self.entries.remove(name) else { return Ok(()) };
        if let Some(running) = entry.running {
            running.stop();
        }
        self.remove_filter(name, entry.filter)
    }

    /// Stops answering everywhere, and leaves the filters.
    pub fn stop(&mut self) {
        self.entries.drain().filter_map(|(_, entry)| entry.running).for_each(Running::stop);
    }

    pub fn statuses(&self) -> HashMap<String, Status> {
        self.entries.iter().map(|(name, entry)| (name.clone(), entry.status.clone())).collect()
    }

    pub fn handle(&mut self, event: &Event) {
        let concerned = |name: &String, entry: &Entry| {
            let on = |index| entry.filter.is_some_and(|filter| filter.index == index);
            match event {
                Event::LinkChanged { index, name: changed } => name == changed || on(*index),
                Event::FilterRemoved { index } => on(*index),
                Event::Missed => true,
            }
        };
        let entries = self.entries.iter().filter(|(name, entry)| concerned(name, entry));
        let before: Vec<_> = entries.map(|(name, e)| (name.clone(), e.status.clone())).collect();
        for (name, status) in before {
            match self.reconcile(&name) {
                Err(error) if status != Status::Failed(error.to_string()) => {
                    tracing::warn!("{error}");
                }
                _ => {}
            }
        }
    }

    fn reconcile(&mut self, name: &str) -> Result<(), Error> {
        let Some((name, mut entry)) = self.entries.remove_entry(name) else { return Ok(()) };
        let outcome = self.converge(&name, &mut entry);
        let status = outcome.as_ref().map_or_else(|e| Status::Failed(e.to_string()), Clone::clone);
        match (&entry.status, &status) {
            (Status::Attached, Status::Waiting) => tracing::info!("{name} is gone; waiting for it"),
            (Status::Waiting | Status::Failed(_), Status::Attached) => {
                tracing::info!("attached to {name}");
            }
            _ => {}
        }
        entry.status = status;
        self.entries.insert(name, entry);
        outcome.map(drop)
    }

    fn converge(&mut self, name: &str, entry: &mut Entry) -> Result<Status, Error> {
        let Attachment { address, listener } = entry.wanted.clone();
        // Before anything that can fail: a service that is no longer wanted must not answer.
        let unwanted =
            |r: &mut Running| r.address != address || listener.as_ref() != Some(&r.listener);
        if let Some(running) = entry.running.take_if(unwanted) {
            running.stop();
        }

        let link = self.route.link(name).map_err(Step::LookUp.on(name))?;
        let index = link.as_ref().map(|link| link.index);
        let gone = |r: &mut Running| !index.is_some_and(|index| r.socket.is_bound_to(index));
        if let Some(running) = entry.running.take_if(gone) {
            let service = running.listener.service.clone();
            running.stop();
            service.interface_gone();
        }
        self.remove_filter(name, entry.filter.take_if(|filter| Some(filter.index) != index))?;
        let Some(link) = link else { return Ok(Status::Waiting) };
        check(name, &link)?;

        // The new address is covered before the old one is let through.
        let filter = Filter { index: link.index, address };
        self.route.set_filter(link.index, address).map_err(Step::SetFilter.on(name))?;
        self.remove_filter(name, entry.filter.replace(filter).filter(|old| *old != filter))?;

        let mtu = link.mtu.min(MAX_MTU);
        if let Some(running) = entry.running.take_if(|running| running.mtu != mtu) {
            running.stop();
        }
        if let (None, Some(listener)) = (&entry.running, listener) {
            entry.running = Some(start(filter, listener, mtu).map_err(Step::OpenSocket.on(name))?);
        }
        Ok(Status::Attached)
    }

    fn remove_filter(&mut self, name: &str, filter: Option<Filter>) -> Result<(), Error> {
        // A renamed interface may have passed, with its filter, to another entry.
        let unused = |filter: &Filter| self.entries.values().all(|e| e.filter != Some(*filter));
        let Some(Filter { index, address }) = filter.filter(unused) else { return Ok(()) };
        self.route.remove_filter(index, address).map_err(Step::RemoveFilter.on(name))
    }
}

/// On a bridge or a physical port, one VM's data would go to every machine behind it.
fn check(name: &str, link: &Link) -> Result<(), Error> {
    let name = name.to_owned();
    let kind = match link.kind.as_deref() {
        _ if link.name != name => {
            return Err(Error::AlternativeName { name, actual: link.name.clone() });
        }
        Some("tun" | "veth") if link.ethernet => return Ok(()),
        Some(kind) => format!("a {kind} device"),
        None => "one of the host's own interfaces".to_owned(),
    };
    Err(Error::NotATap { name, kind })
}

fn start(filter: Filter, listener: Listener, mtu: usize) -> std::io::Result<Running> {
    let Filter { index, address } = filter;
    let socket = Arc::new(PacketSocket::open(index, address)?);
    let driver = Box::new(Driver::new(socket.clone(), address, listener.clone(), mtu)?);
    Ok(Running { socket, task: tokio::spawn(driver.run()), listener, address, mtu })
}
