//! Sends one file. It blocks, on a thread of its own: each block waits for a round trip, and a
//! trip through an event loop would add to every one.

use std::{
    io::{self, ErrorKind},
    net::UdpSocket,
    time::{Duration, Instant},
};

use super::packet::{Response, Terms, data_header, wire_number};

const MAX_SENDS: u32 = 8;

/// Whatever timeout a client asks for, it holds its place about this long without progress.
const MAX_SILENCE: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum TransferError {
    /// Firmware does this to learn the size, and then asks again.
    #[error("the client declined the options")]
    Probe,
    #[error("the client gave up after {0} bytes")]
    Aborted(usize),
    #[error("the client stopped answering after {0} bytes; a firewall may be dropping UDP")]
    Silent(usize),
    #[error("{0}")]
    Io(#[from] io::Error),
}

/// `socket` is connected to the client.
pub fn send(socket: &UdpSocket, file: &[u8], terms: &Terms) -> Result<(), TransferError> {
    let link = Link { socket, timeout: terms.timeout.min(MAX_SILENCE) };
    socket.set_read_timeout(Some(link.timeout))?;
    if let Some(oack) = &terms.oack {
        match link.exchange(|| socket.send(oack).map(drop), |ack| (ack == 0).then_some(0), 0) {
            Err(TransferError::Aborted(_)) => return Err(TransferError::Probe),
            other => other?,
        };
    }
    // A file that fills its last block ends with an empty one.
    let blocks = file.len() / terms.block_size + 1;
    let mut packet = Vec::with_capacity(4 + terms.block_size);
    let mut acknowledged = 0;
    while acknowledged < blocks {
        let count = terms.window.min(blocks - acknowledged);
        let send_window = || {
            (acknowledged..acknowledged + count).try_for_each(|index| {
                let rest = &file[index * terms.block_size..];
                packet.clear();
                packet.extend(data_header(index + 1));
                packet.extend_from_slice(&rest[..rest.len().min(terms.block_size)]);
                socket.send(&packet).map(drop)
            })
        };
        // An ACK inside the window means that the rest of it was lost. Any other is old, and to
        // answer it would double every packet from then on (RFC 1123, section 4.2.3.1).
        let advance = |ack: u16| {
            let advance = usize::from(ack.wrapping_sub(wire_number(acknowledged)));
            (1..=count).contains(&advance).then_some(advance)
        };
        acknowledged += link.exchange(send_window, advance, acknowledged * terms.block_size)?;
    }
    Ok(())
}

struct Link<'a> {
    socket: &'a UdpSocket,
    timeout: Duration,
}

impl Link<'_> {
    /// Calls `send`, and again after each timeout, until `accept` takes an ACK.
    fn exchange(
        &self,
        mut send: impl FnMut() -> io::Result<()>,
        accept: impl Fn(u16) -> Option<usize>,
        bytes_done: usize,
    ) -> Result<usize, TransferError> {
        for _ in (0..MAX_SENDS).take_while(|sends| self.timeout * *sends < MAX_SILENCE) {
            let outcome = send().and_then(|()| self.wait(&accept));
            let advance = outcome.map_err(|error| match error.kind() {
                ErrorKind::ConnectionAborted | ErrorKind::ConnectionRefused => {
                    TransferError::Aborted(bytes_done)
                }
                _ => error.into(),
            });
            if let Some(advance) = advance? {
                return Ok(advance);
            }
        }
        Err(TransferError::Silent(bytes_done))
    }

    /// `None` when the timeout has passed, however many useless packets came in that time.
    fn wait(&self, accept: impl Fn(u16) -> Option<usize>) -> io::Result<Option<usize>> {
        let deadline = Instant::now() + self.timeout;
        let mut shortened = false;
        let mut packet = [0; 4];
        let advance = loop {
            match self.socket.recv(&mut packet).map(|length| Response::parse(&packet[..length])) {
                Ok(Response::Ack(ack)) if let Some(advance) = accept(ack) => break Some(advance),
                Ok(Response::Error) => return Err(ErrorKind::ConnectionAborted.into()),
                Ok(_) => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break None,
                Err(error) => return Err(error),
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if left.is_zero() {
                break None;
            }
            self.socket.set_read_timeout(Some(left))?;
            shortened = true;
        };
        if shortened {
            self.socket.set_read_timeout(Some(self.timeout))?;
        }
        Ok(advance)
    }
}

#[cfg(test)]
mod tests {
    use std::thread::{self, JoinHandle};

    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    /// Starts to send `length` bytes in blocks of eight, and returns the client's end.
    fn start(
        length: usize,
        window: usize,
        timeout: Duration,
        oack: Option<&[u8]>,
    ) -> (UdpSocket, JoinHandle<Result<(), TransferError>>) {
        let [client, server] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        client.connect(server.local_addr().unwrap()).unwrap();
        client.set_read_timeout(Some(LONG)).unwrap();
        server.connect(client.local_addr().unwrap()).unwrap();
        let terms = Terms { block_size: 8, window, timeout, oack: oack.map(<[u8]>::to_vec) };
        (client, thread::spawn(move || send(&server, &vec![7; length], &terms)))
    }

    /// The number and size of the next block.
    fn block(client: &UdpSocket) -> (u8, usize) {
        let mut packet = [0; 64];
        let length = client.recv(&mut packet).unwrap();
        (packet[3], length - 4)
    }

    fn ack(client: &UdpSocket, block: u8) {
        client.send(&[0, 4, 0, block]).unwrap();
    }

    #[test]
    fn a_window_resumes_after_the_last_ack_and_old_acks_send_nothing() {
        let (client, transfer) = start(32, 3, LONG, None);
        assert_eq!([(); 3].map(|()| block(&client)), [(1, 8), (2, 8), (3, 8)]);
        [1, 1, 0, 9].into_iter().for_each(|number| ack(&client, number));
        assert_eq!([(); 3].map(|()| block(&client)), [(2, 8), (3, 8), (4, 8)]);
        ack(&client, 4);
        assert_eq!(block(&client), (5, 0));
        ack(&client, 5);
        transfer.join().unwrap().unwrap();
    }

    #[test]
    fn a_silent_client_is_sent_the_block_again_and_then_dropped() {
        let (client, transfer) = start(3, 1, Duration::from_millis(5), None);
        (0..MAX_SENDS).for_each(|_| assert_eq!(block(&client), (1, 3)));
        assert!(matches!(transfer.join().unwrap(), Err(TransferError::Silent(0))));
    }

    #[test]
    fn an_error_in_answer_to_the_options_is_a_probe() {
        let (client, transfer) = start(3, 1, LONG, Some(b"\0\x06tsize\x003\0"));
        assert_eq!(client.recv(&mut [0; 64]).unwrap(), 10);
        client.send(b"\0\x05\0\x08size only\0").unwrap();
        assert!(matches!(transfer.join().unwrap(), Err(TransferError::Probe)));
    }
}
