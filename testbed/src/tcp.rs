//! A bulk TCP transfer, which competes with multicast for a link.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use crate::star::Star;

/// The size of one write or read.
const BLOCK: usize = 65_536;
/// How many blocks the sender has. This bounds the load.
const BLOCKS: usize = 1000;
/// How long a transfer may stall before that is an error.
const LONGEST_STALL: Duration = Duration::from_secs(30);

/// A transfer from the source of a star to its first leaf. It ends when this value is dropped.
pub struct TcpFlow {
    download: TcpStream,
}

impl TcpFlow {
    /// Starts sending, with the `congestion_control` that Linux knows by this name.
    pub fn start(star: &Star, congestion_control: &str) -> Result<Self> {
        const LEAF: &str = "10.0.1.2:5001";
        let listener = star.bench.enter("leaf0", || Ok(TcpListener::bind(LEAF)?))?;
        let mut upload = star.bench.enter("source", || Ok(TcpStream::connect(LEAF)?))?;
        rustix::net::sockopt::set_tcp_congestion(&upload, congestion_control)?;
        let flow = Self::accept(&listener)?;
        std::thread::spawn(move || (0..BLOCKS).try_for_each(|_| upload.write_all(&[0; BLOCK])));
        Ok(flow)
    }

    fn accept(listener: &TcpListener) -> Result<Self> {
        let (download, _) = listener.accept()?;
        download.set_read_timeout(Some(LONGEST_STALL))?;
        Ok(Self { download })
    }

    /// Reads for the length of `window`, and returns how many bytes came.
    pub fn receive_for(&mut self, window: Duration) -> Result<u64> {
        let (start, mut block, mut bytes) = (Instant::now(), vec![0; BLOCK], 0);
        loop {
            match self.download.read(&mut block) {
                Ok(0) => bail!("the TCP sender has run out of data; use a narrower link"),
                Ok(size) => bytes += size as u64,
                // Linux never restarts a read that has a timeout, and the SIGCHLD of any other
                // test's program can reach this thread.
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error).context("the TCP flow has stalled or broken"),
            }
            if start.elapsed() >= window {
                return Ok(bytes);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::thread::JoinHandleExt;
    use std::sync::Arc;

    use nix::sys::pthread::pthread_kill;
    use nix::sys::signal::Signal;

    use super::*;
    use crate::wait_until;

    /// A flow on loopback, and its sending end.
    fn on_loopback() -> Result<(TcpFlow, TcpStream)> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let upload = TcpStream::connect(listener.local_addr()?)?;
        Ok((TcpFlow::accept(&listener)?, upload))
    }

    #[test]
    fn signals_neither_fail_a_measurement_nor_cut_it_short() -> Result<()> {
        const WINDOW: Duration = Duration::from_secs(1);
        let (mut flow, mut upload) = on_loopback()?;
        upload.write_all(b"hello")?;
        signal_hook::flag::register(Signal::SIGCHLD as i32, Arc::default())?;
        let start = Instant::now();
        let reader = std::thread::spawn(move || flow.receive_for(WINDOW));
        wait_until("the window to end", || {
            // The thread may have ended already.
            let _ = pthread_kill(reader.as_pthread_t(), Signal::SIGCHLD);
            Ok(reader.is_finished())
        })?;
        assert_eq!(reader.join().expect("the reader does not panic")?, 5);
        assert!(start.elapsed() >= WINDOW);
        Ok(())
    }

    #[test]
    fn a_sender_that_ends_within_the_window_is_an_error() -> Result<()> {
        let (mut flow, upload) = on_loopback()?;
        drop(upload);
        let error = flow.receive_for(LONGEST_STALL).expect_err("the window cannot be measured");
        assert!(error.to_string().contains("run out of data"));
        Ok(())
    }
}
