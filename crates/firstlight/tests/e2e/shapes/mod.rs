//! One suite of request shapes, which every listener must answer alike.

mod listeners;
mod wire;

use std::{thread, time::Duration};

use self::wire::{Reply, Wire};

/// Long enough that the server reads what came before it on its own.
const PAUSE: Duration = Duration::from_millis(50);
/// A half-close races with the reply, so one try proves little.
const TRIES: usize = 20;

struct Listener<'a> {
    connect: Box<dyn Fn() -> Wire + 'a>,
    /// A target whose reply holds the word `marker`.
    target: &'static str,
    /// Whole lines that every request needs.
    headers: String,
    upload: Upload,
    /// A long poll on the marker, which never changes.
    watch: Option<&'static str>,
    head_status: u16,
    /// Firecracker's protocol resolves no dots or escapes.
    has_raw_paths: bool,
    /// If not, it closes the connection after a request that has one.
    takes_bodies: bool,
    has_timeout: bool,
}

/// A request that is sent with the body `{}`, and what it then gets.
#[derive(Clone, Copy)]
struct Upload {
    line: &'static str,
    status: u16,
}

#[track_caller]
fn assert_marker(reply: &Reply) {
    assert!(reply.status == 200 && reply.body.contains("marker"), "{reply:?}");
}

impl<'a> Listener<'a> {
    fn new(connect: impl Fn() -> Wire + 'a, target: &'static str, upload: Upload) -> Self {
        Self {
            connect: Box::new(connect),
            target,
            headers: String::new(),
            upload,
            watch: None,
            head_status: 200,
            has_raw_paths: false,
            takes_bodies: true,
            has_timeout: true,
        }
    }

    fn check(&self) {
        let mut stalled = self.send("GET / HTTP/1.1\r\nHost:");
        self.half_close();
        self.http_1_0();
        self.pipelining();
        self.stray_line_ends();
        self.spellings_of_a_target();
        self.head();
        self.expect();
        self.late_bodies();
        self.broken_framing();
        self.slow_client();
        self.client_that_leaves();
        self.watcher_that_closes();
        if self.has_timeout {
            let last_words = stalled.rest();
            assert!(last_words.is_empty() || last_words.starts_with("HTTP/1.1 408"));
        }
    }

    fn send(&self, text: &str) -> Wire {
        let mut wire = (self.connect)();
        wire.send(text);
        wire
    }

    fn request(&self, line: &str, headers: &str) -> String {
        format!("{line}\r\nHost: server\r\n{}{headers}\r\n", self.headers)
    }

    fn get(&self, target: &str) -> String {
        self.request(&format!("GET {target} HTTP/1.1"), "")
    }

    fn upload_head(&self, headers: &str) -> String {
        self.request(&format!("{} HTTP/1.1", self.upload.line), headers)
    }

    fn whole_upload(&self) -> String {
        self.upload_head("Content-Length: 2\r\n") + "{}"
    }

    fn half_close(&self) {
        let old = self.request(&format!("GET {} HTTP/1.0", self.target), "");
        for _ in 0..TRIES {
            for request in [&self.get(self.target), &old] {
                let mut wire = self.send(request);
                assert_marker(&wire.half_close().reply());
                assert_eq!(wire.rest(), "");
            }
            let reply = self.send(&self.whole_upload()).half_close().reply();
            assert_eq!(reply.status, self.upload.status, "{reply:?}");
        }
    }

    fn http_1_0(&self) {
        let line = format!("GET {} HTTP/1.0", self.target);
        let mut wire = self.send(&self.request(&line, "Connection: keep-alive\r\n"));
        let kept = wire.reply();
        assert_marker(&kept);
        assert!(kept.head.contains("connection: keep-alive"), "{kept:?}");
        assert_marker(&wire.send(&self.request(&line, "")).reply());
        assert_eq!(wire.rest(), "");
    }

    fn pipelining(&self) {
        let mut requests = self.get(self.target).repeat(3) + &self.get("/nothing");
        if self.takes_bodies {
            requests += &self.whole_upload();
        }
        requests += &self.get(self.target);
        let mut wire = self.send(&requests);
        wire.half_close();
        (0..3).for_each(|_| assert_marker(&wire.reply()));
        assert!(matches!(wire.reply().status, 400 | 404));
        if self.takes_bodies {
            assert_eq!(wire.reply().status, self.upload.status);
        }
        assert_marker(&wire.reply());
        assert_eq!(wire.rest(), "");

        // What follows the last request gets no reply, and must not cost that one its own.
        let last = self.request(&format!("GET {} HTTP/1.1", self.target), "Connection: close\r\n");
        let mut wire = self.send(&(last + &self.get(self.target).repeat(40)));
        thread::sleep(PAUSE);
        assert_marker(&wire.reply());
        assert_eq!(wire.rest(), "");
    }

    fn stray_line_ends(&self) {
        let request = self.get(self.target);
        let bare = request.replace("\r\n", "\n");
        let mut wire = self.send(&format!("\r\n{request}\r\n\r\n{bare}\n"));
        (0..2).for_each(|_| assert_marker(&wire.reply()));
        for piece in ["\r", "\n", &request, "\r\n"] {
            wire.send(piece);
            thread::sleep(PAUSE);
        }
        assert_marker(&wire.reply());
        assert_eq!(wire.half_close().rest(), "");
    }

    fn spellings_of_a_target(&self) {
        let (target, rest) = (self.target, &self.target[1..]);
        let mut spellings = vec![target.replace('/', "//"), format!("http://server{target}")];
        if !self.has_raw_paths {
            spellings.push(format!("/./other/../{rest}"));
            spellings.push(format!("/%{:02X}{}", rest.as_bytes()[0], &rest[1..]));
            spellings.push(format!("HTTP://server:80/{target}"));
        }
        for spelling in spellings {
            println!("{spelling}");
            assert_marker(&self.send(&self.get(&spelling)).reply());
        }
        let doubled = self.whole_upload().replacen(" /", " //", 1);
        assert_eq!(self.send(&doubled).reply().status, self.upload.status);
    }

    fn head(&self) {
        let head = self.request(&format!("HEAD {} HTTP/1.1", self.target), "");
        let mut wire = self.send(&(head + &self.get(self.target)));
        let (head, get) = (wire.head(), wire.reply());
        assert_eq!(head.status, self.head_status, "{head:?}");
        assert_marker(&get);
        if head.status == 200 {
            assert_eq!(head.content_length(), get.body.len());
        }
    }

    /// The client is either asked for its body, or told that the connection ends without it.
    fn expect(&self) {
        let mut wire =
            self.send(&self.upload_head("Content-Length: 2\r\nExpect: 100-continue\r\n"));
        let first = wire.reply();
        if first.status == 100 {
            assert_eq!(wire.send("{}").reply().status, self.upload.status);
            assert_marker(&wire.send(&self.get(self.target)).reply());
        } else {
            assert!(first.status == self.upload.status && first.says_close(), "{first:?}");
            assert_eq!(wire.rest(), "");
        }
    }

    /// Python's clients send the head and the body apart.
    fn late_bodies(&self) {
        for (framing, pieces) in [
            ("Content-Length: 2\r\n", &["{", "}"][..]),
            (
                "Transfer-Encoding: chunked\r\n",
                &["1;a=b\r\n{\r\n", "1\r\n}\r\n0\r\n", "A: b\r\n\r\n"],
            ),
        ] {
            let mut wire = self.send(&self.upload_head(framing));
            for piece in pieces {
                thread::sleep(PAUSE);
                wire.send(piece);
            }
            let reply = wire.reply();
            assert_eq!(reply.status, self.upload.status, "{reply:?}");
            assert_eq!(reply.says_close(), !self.takes_bodies, "{reply:?}");
            if self.takes_bodies {
                assert_marker(&wire.send(&self.get(self.target)).reply());
            }
        }
    }

    /// Each is refused, and what follows it is never taken for a request.
    fn broken_framing(&self) {
        for (request, status) in [
            (self.upload_head("Content-Length: 0\r\nContent-Length: 2\r\n"), 400),
            (self.upload_head("Content-Length: -1\r\n"), 400),
            (self.upload_head("Transfer-Encoding: gzip\r\n"), 400),
            (self.upload_head("Content-Length : 2\r\n"), 400),
            (self.upload_head(&format!("Padding: {}\r\n", "x".repeat(70_000))), 431),
        ] {
            let mut wire = self.send(&(request + &self.get(self.target)));
            assert_eq!(wire.reply().status, status);
            assert_eq!(wire.rest(), "");
        }
    }

    fn slow_client(&self) {
        let mut wire = (self.connect)();
        for byte in self.get(self.target).repeat(2).split_inclusive(|_| true) {
            wire.send(byte);
            thread::sleep(Duration::from_millis(1));
        }
        thread::sleep(PAUSE);
        (0..2).for_each(|_| assert_marker(&wire.reply()));
    }

    fn client_that_leaves(&self) {
        let requests = self.get(self.target) + &self.whole_upload();
        for cut in (0..requests.len()).step_by(7) {
            drop(self.send(&requests[..cut]));
            assert_marker(&self.send(&self.get(self.target)).reply());
        }
    }

    /// It gets the current value, as at a timeout, whatever else it has sent.
    fn watcher_that_closes(&self) {
        let Some(watch) = self.watch else { return };
        let old = self.request(&format!("GET {watch} HTTP/1.0"), "");
        for request in [self.get(watch), old] {
            for behind in ["", "\r\n", "GET / HT", &"\r\n".repeat(10_000)] {
                let mut wire = self.send(&request);
                thread::sleep(PAUSE);
                assert_marker(&wire.send(behind).half_close().reply());
                self.send(&request).send(behind);
            }
        }
    }
}
