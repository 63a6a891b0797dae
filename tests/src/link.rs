//! A loopback link to a server, which can be cut, slowed or made to misbehave.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

/// What the link does. A text is looked for in each request's first line.
#[derive(Debug, Clone, PartialEq)]
pub enum Behaviour {
    Open,
    /// Connections are closed at once.
    Cut,
    /// Matching requests wait until the behaviour changes.
    Hold(String),
    /// Matching requests take 20 ms longer.
    Slow(String),
    /// Matching requests arrive, and the connection closes after this much of their reply.
    BreakAfter(String, usize),
    /// Matching requests arrive, and after this much of their reply the link is silent.
    StallAfter(String, usize),
    /// Matching requests get these bytes for a reply.
    Answer(String, Vec<u8>),
}

#[derive(Default)]
struct State {
    behaviour: Mutex<Option<Behaviour>>,
    sockets: Mutex<Vec<Weak<TcpStream>>>,
    requests: Mutex<Vec<String>>,
    accepted: AtomicUsize,
    stalled: AtomicUsize,
    held: AtomicUsize,
}

impl State {
    /// `None` once the link has been dropped.
    fn behaviour(&self) -> Option<Behaviour> {
        self.behaviour.lock().expect("a lock").clone()
    }
}

pub struct Link {
    pub url: String,
    state: Arc<State>,
}

impl Link {
    pub fn to(port: u16) -> Link {
        Link::between("127.0.0.1:0", port)
    }

    pub fn between(address: &str, port: u16) -> Link {
        let listener = TcpListener::bind(address).expect("a port");
        let link = Link {
            url: format!("http://{}", listener.local_addr().expect("an address")),
            state: Arc::default(),
        };
        link.set(Behaviour::Open);
        let state = link.state.clone();
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                match (state.behaviour(), state.clone()) {
                    (None, _) => return,
                    (Some(Behaviour::Cut), _) => {}
                    (_, state) => drop(thread::spawn(move || carry(&state, client, port))),
                }
            }
        });
        link
    }

    pub fn set(&self, behaviour: Behaviour) {
        let cut = behaviour == Behaviour::Cut;
        *self.state.behaviour.lock().expect("a lock") = Some(behaviour);
        if cut {
            for socket in self.state.sockets.lock().expect("a lock").iter().filter_map(Weak::upgrade) {
                let _ = socket.shutdown(Shutdown::Both);
            }
        }
    }

    /// The heads of the requests so far that hold a text.
    pub fn requests(&self, text: &str) -> Vec<String> {
        self.state
            .requests
            .lock()
            .expect("a lock")
            .iter()
            .filter(|head| head.contains(text))
            .cloned()
            .collect()
    }

    pub fn accepted(&self) -> usize {
        self.state.accepted.load(Ordering::SeqCst)
    }

    /// The connections that are open, and whose reply is stalled or will be.
    pub fn stalled(&self) -> usize {
        self.state.stalled.load(Ordering::SeqCst)
    }

    /// The requests that `Hold` keeps waiting now.
    pub fn held(&self) -> usize {
        self.state.held.load(Ordering::SeqCst)
    }

    pub fn open_connections(&self) -> usize {
        self.state.sockets.lock().expect("a lock").iter().filter(|socket| socket.strong_count() > 0).count()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.set(Behaviour::Cut);
        *self.state.behaviour.lock().expect("a lock") = None;
        let _ = TcpStream::connect(&self.url["http://".len()..]);
    }
}

fn carry(state: &State, client: TcpStream, port: u16) -> Option<()> {
    let (client, server) = (Arc::new(client), TcpStream::connect(("127.0.0.1", port)).ok()?);
    client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
    state.accepted.fetch_add(1, Ordering::SeqCst);
    let mut sockets = state.sockets.lock().ok()?;
    sockets.retain(|socket| socket.strong_count() > 0);
    sockets.push(Arc::downgrade(&client));
    drop(sockets);
    let (allowance, stalls) = (AtomicUsize::new(usize::MAX), AtomicBool::new(false));
    let close = || [&*client, &server].map(|socket| socket.shutdown(Shutdown::Both).is_ok());
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut buffer = vec![0; 1 << 16];
            while let Ok(count @ 1..) = (&server).read(&mut buffer) {
                let allowed = count.min(allowance.load(Ordering::SeqCst));
                allowance.fetch_sub(allowed, Ordering::SeqCst);
                if (&*client).write_all(&buffer[..allowed]).is_err() || allowed < count {
                    break;
                }
            }
            if !stalls.load(Ordering::SeqCst) {
                close();
            }
        });
        let mut buffer = vec![0; 1 << 16];
        while let Ok(count @ 1..) = (&*client).read(&mut buffer) {
            let text = String::from_utf8_lossy(&buffer[..count.min(2048)]);
            let line = text.lines().next().filter(|line| line.ends_with(" HTTP/1.1")).unwrap_or_default();
            let mut requests = state.requests.lock().ok()?;
            if !line.is_empty() && requests.len() < 100_000 {
                requests.push(text.split("\r\n\r\n").next().unwrap_or_default().into());
                allowance.store(usize::MAX, Ordering::SeqCst);
            }
            drop(requests);
            let is_held = || matches!(state.behaviour(), Some(Behaviour::Hold(text)) if line.contains(&text));
            if is_held() {
                state.held.fetch_add(1, Ordering::SeqCst);
                while is_held() {
                    thread::sleep(Duration::from_millis(5));
                }
                state.held.fetch_sub(1, Ordering::SeqCst);
            }
            match state.behaviour() {
                Some(Behaviour::Slow(text)) if line.contains(&text) => {
                    thread::sleep(Duration::from_millis(20))
                }
                Some(Behaviour::BreakAfter(text, bytes)) if line.contains(&text) => {
                    allowance.store(bytes, Ordering::SeqCst)
                }
                Some(Behaviour::StallAfter(text, bytes)) if line.contains(&text) => {
                    allowance.store(bytes, Ordering::SeqCst);
                    state.stalled.fetch_add((!stalls.swap(true, Ordering::SeqCst)).into(), Ordering::SeqCst);
                }
                Some(Behaviour::Answer(text, reply)) if line.contains(&text) => {
                    let _ = (&*client).write_all(&reply);
                    break;
                }
                None | Some(Behaviour::Cut) => break,
                _ => {}
            }
            if (&server).write_all(&buffer[..count]).is_err() {
                break;
            }
        }
        close();
        state.stalled.fetch_sub(stalls.load(Ordering::SeqCst).into(), Ordering::SeqCst);
        Some(())
    })
}
