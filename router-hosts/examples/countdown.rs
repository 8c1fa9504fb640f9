//! One sender counts down, and two receivers read along, all on this host's loopback device.
//!
//! `cargo run --package router-hosts --example countdown`

use std::error::Error;
use std::net::Ipv4Addr;

use router_hosts::Endpoint;
use router_hosts::pgm::{Receiver, ReceiverOptions, Sender, SenderOptions};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let mut endpoint = Endpoint::new("239.2.2.2:5555".parse()?);
    endpoint.interface = Some(Ipv4Addr::LOCALHOST.into());
    let first = Receiver::join(endpoint, ReceiverOptions::default())?;
    let second = Receiver::join(endpoint, ReceiverOptions::default())?;
    let mut sender = Sender::start(endpoint, SenderOptions::default())?;
    let send = async {
        for count in (0..=3).rev() {
            sender.send(count.to_string().as_bytes()).await?;
        }
        sender.finish().await
    };
    tokio::try_join!(send, read("first", first), read("second", second))?;
    Ok(())
}

async fn read(name: &str, mut receiver: Receiver) -> Result<(), router_hosts::pgm::Error> {
    while let Some(bytes) = receiver.recv().await? {
        println!("{name}: {}", String::from_utf8_lossy(&bytes));
    }
    Ok(())
}
