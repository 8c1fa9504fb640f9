//! A link that delays frames, loses or reorders those that a rule picks, and keeps a record. The kernels that
//! weir is tested on need not have netem.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use socket2::Socket;

use crate::{Bench, Urgency};

/// The most frames that a wire records. This bounds the memory of a test that goes wrong.
const MOST_RECORDED: usize = 200_000;

/// A frame that has entered a wire.
#[derive(Clone, Debug)]
pub struct Crossing {
    /// The bytes of the Ethernet frame.
    pub frame: Vec<u8>,
    /// Whether the frame went from the device `in` to the device `out`.
    pub is_outward: bool,
    /// Whether the wire has dropped the frame.
    pub is_lost: bool,
    /// When the frame entered the wire.
    pub entered: Instant,
    /// When the frame left the wire, if it has. A busy machine makes that later than the delay says.
    pub left: Option<Instant>,
}

/// What a wire does with one frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// The frame crosses in its turn.
    Crosses,
    /// The frame is dropped.
    Lost,
    /// The frame crosses twice.
    Doubled,
    /// The frame waits until this many others have crossed, or until the wire is idle.
    Overtaken(u8),
}

type Rule = Box<dyn FnMut(&[u8]) -> Fate + Send>;

struct Shared {
    delay: Duration,
    fate: Rule,
    record: Vec<Crossing>,
}

/// Carries frames between the devices `in` and `out` of a node, until this value is dropped.
pub struct Wire {
    shared: Arc<Mutex<Shared>>,
    is_cut: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
}

fn lock(shared: &Mutex<Shared>) -> MutexGuard<'_, Shared> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Wire {
    /// A wire without delay or loss.
    pub fn new(bench: &Bench, node: &str) -> Result<Self> {
        let shared =
            Shared { delay: Duration::ZERO, fate: Box::new(|_| Fate::Crosses), record: Vec::new() };
        let mut wire = Self {
            shared: Arc::new(Mutex::new(shared)),
            is_cut: Arc::default(),
            threads: Vec::new(),
        };
        let (inner, outer) = (bench.tap(node, "in")?, bench.tap(node, "out")?);
        wire.relay(inner.try_clone()?, outer.try_clone()?, true)?;
        wire.relay(outer, inner, false)?;
        Ok(wire)
    }

    fn relay(&mut self, mut from: Socket, to: Socket, is_outward: bool) -> io::Result<()> {
        from.set_read_timeout(Some(Duration::from_millis(50)))?;
        let (shared, is_cut) = (self.shared.clone(), self.is_cut.clone());
        let (line, delayed) = mpsc::sync_channel::<(Instant, usize, Vec<u8>)>(10_000);
        self.threads.push(std::thread::spawn(move || {
            // Without the higher priority, delays are only less exact.
            let _ = Urgency::Wire.adopt();
            let mut buffer = vec![0; 65_536];
            // Each frame that is being overtaken, and how many more have to pass it.
            let mut waiting = Vec::<(u8, usize, Vec<u8>)>::new();
            while !is_cut.load(Ordering::Relaxed) {
                let read = from.read(&mut buffer);
                let mut shared = lock(&shared);
                let (entered, index) = (Instant::now(), shared.record.len());
                let due = entered + shared.delay;
                let send = |index, frame| line.try_send((due, index, frame)).is_ok();
                for (_, index, frame) in
                    waiting.extract_if(.., |(left, ..)| *left == 0 || read.is_err())
                {
                    send(index, frame);
                }
                let Ok(size) = read else { continue };
                waiting.iter_mut().for_each(|(left, ..)| *left -= 1);
                let frame = buffer[..size].to_vec();
                let is_lost = match (shared.fate)(&frame) {
                    Fate::Crosses => !send(index, frame.clone()),
                    Fate::Lost => true,
                    Fate::Doubled => !(send(index, frame.clone()) | send(index, frame.clone())),
                    Fate::Overtaken(others) => {
                        waiting.push((others, index, frame.clone()));
                        false
                    }
                };
                if index < MOST_RECORDED {
                    shared.record.push(Crossing {
                        frame,
                        is_outward,
                        is_lost,
                        entered,
                        left: None,
                    });
                }
            }
        }));
        let shared = self.shared.clone();
        self.threads.push(std::thread::spawn(move || {
            let _ = Urgency::Wire.adopt();
            for (due, index, frame) in delayed {
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                // The far end may be down.
                let _ = to.send(&frame);
                if let Some(crossing) = lock(&shared).record.get_mut(index) {
                    crossing.left = Some(Instant::now());
                }
            }
        }));
        Ok(())
    }

    /// Sets the wire's round-trip time. Each direction gets half of it.
    pub fn set_rtt(&self, rtt: Duration) {
        lock(&self.shared).delay = rtt / 2;
    }

    /// Loses the frames for which `rule` holds, in either direction.
    pub fn lose(&self, mut rule: impl FnMut(&[u8]) -> bool + Send + 'static) {
        self.disturb(move |frame| if rule(frame) { Fate::Lost } else { Fate::Crosses });
    }

    /// Gives each frame the fate that `rule` picks, in either direction.
    pub fn disturb(&self, rule: impl FnMut(&[u8]) -> Fate + Send + 'static) {
        lock(&self.shared).fate = Box::new(rule);
    }

    /// Every frame that has entered the wire so far.
    pub fn record(&self) -> Vec<Crossing> {
        lock(&self.shared).record.clone()
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.is_cut.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| _ = thread.join());
    }
}
