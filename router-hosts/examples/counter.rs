//! Three members change one number at the same time, and all end with the same value.

use std::error::Error;

use router_hosts::ordered::{Group, Member, MemberOptions, Server, ServerOptions, Site};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let address = "127.0.0.1:7001".parse()?;
    let site = Site { name: "one".into(), address, domain: "main".into(), parent: None };
    let group = Group::new("239.4.4.4:7000".parse()?, vec![site])?;
    let directory = tempfile::tempdir()?;
    let options = ServerOptions::new(directory.path().join("state"));
    tokio::spawn(Server::open(group.clone(), "one", options)?.serve(|_| {}));

    let mut members = Vec::new();
    for _ in 0..3 {
        let member = Member::join(group.clone(), &MemberOptions::default())?;
        member.status().wait_for(|status| status.joined.is_some()).await?;
        members.push(member);
    }
    for (member, change) in members.iter().zip(["double", "add 3", "negate"]) {
        member.sender().send(change).await?;
    }
    for mut member in members {
        let mut value = 1;
        for _ in 0..3 {
            value = match &member.recv().await?.bytes[..] {
                b"double" => 2 * value,
                b"add 3" => value + 3,
                _ => -value,
            };
        }
        println!("member {:016x} has {value}", member.id());
        member.leave().await;
    }
    Ok(())
}
