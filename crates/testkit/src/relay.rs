//! A TCP relay that can go silent, as a network does when it is cut.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    thread,
};

use parking_lot::{Condvar, Mutex};

pub struct Relay {
    pub address: SocketAddr,
    link: Arc<Link>,
}

#[derive(Default)]
struct Link {
    is_cut: Mutex<bool>,
    mended: Condvar,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Self { address: listener.local_addr().unwrap(), link: Arc::default() };
        let link = relay.link.clone();
        thread::spawn(move || {
            for near in listener.incoming().flatten() {
                let Ok(far) = TcpStream::connect(target) else { continue };
                for (from, to) in
                    [(near.try_clone().unwrap(), far.try_clone().unwrap()), (far, near)]
                {
                    let link = link.clone();
                    thread::spawn(move || link.carry(from, to));
                }
            }
        });
        relay
    }

    /// Holds back every byte, and every hang-up, until [`Self::mend`].
    pub fn cut(&self) {
        *self.link.is_cut.lock() = true;
    }

    pub fn mend(&self) {
        *self.link.is_cut.lock() = false;
        self.link.mended.notify_all();
    }
}

impl Link {
    fn carry(&self, mut from: TcpStream, mut to: TcpStream) {
        _ = to.set_nodelay(true);
        let mut buffer = [0; 16384];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            self.mended.wait_while(&mut self.is_cut.lock(), |is_cut| *is_cut);
            if length == 0 || to.write_all(&buffer[..length]).is_err() {
                _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }
}
