//! A loopback server for a directory, which can also stall or hang up in the middle of a file.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    path::PathBuf,
    sync::Arc,
    thread,
};

use parking_lot::Mutex;

#[derive(Default)]
struct State {
    /// Each request's path, and the offset that it asked for.
    requests: Vec<(String, usize)>,
    limit: Option<usize>,
    stalls: bool,
    ignores_ranges: bool,
}

pub struct FileServer {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl FileServer {
    pub fn start(root: PathBuf) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let server = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            state: Arc::default(),
        };
        let state = Arc::clone(&server.state);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (root, state) = (root.clone(), Arc::clone(&state));
                thread::spawn(move || answer(stream, root, &state));
            }
        });
        server
    }

    /// Sends this many bytes of a reply, then nothing until the client goes.
    pub fn stall_after(&self, bytes: Option<usize>) {
        let mut state = self.state.lock();
        (state.limit, state.stalls) = (bytes, true);
    }

    pub fn hang_up_after(&self, bytes: usize) {
        let mut state = self.state.lock();
        (state.limit, state.stalls) = (Some(bytes), false);
    }

    pub fn ignore_ranges(&self) {
        self.state.lock().ignores_ranges = true;
    }

    /// The offset that each request for `path` asked for.
    pub fn offsets(&self, path: &str) -> Vec<usize> {
        let state = self.state.lock();
        state
            .requests
            .iter()
            .filter(|(asked, _)| asked == path)
            .map(|(_, offset)| *offset)
            .collect()
    }
}

fn answer(mut stream: TcpStream, root: PathBuf, state: &Mutex<State>) -> io::Result<()> {
    let head: Vec<_> = BufReader::new(&stream)
        .lines()
        .map_while(Result::ok)
        .take_while(|l| !l.is_empty())
        .collect();
    let path = head
        .first()
        .and_then(|line| line.split(' ').nth(1))
        .unwrap_or_default()
        .trim_start_matches('/');
    let range = head
        .iter()
        .find_map(|line| line.strip_prefix("range: bytes=")?.strip_suffix('-')?.parse().ok());
    let mut state = state.lock();
    state.requests.push((path.into(), range.unwrap_or(0)));
    let State { limit, stalls, ignores_ranges, .. } = *state;
    drop(state);

    let file = fs::read(root.join(path));
    let (status, body) = match (&file, range.filter(|_| !ignores_ranges)) {
        (Err(_), _) => ("404 Not Found".into(), &[][..]),
        (Ok(file), None) => ("200 OK".into(), &file[..]),
        (Ok(file), Some(start)) => {
            let size = file.len();
            (
                format!("206 Partial Content\r\ncontent-range: bytes {start}-{}/{size}", size - 1),
                &file[start..],
            )
        }
    };
    write!(
        stream,
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {}\r\n\r\n",
        body.len()
    )?;
    let sent = limit.map_or(body.len(), |limit| limit.min(body.len()));
    stream.write_all(&body[..sent])?;
    if stalls && sent < body.len() {
        stream.read_to_end(&mut Vec::new())?;
    }
    Ok(())
}
