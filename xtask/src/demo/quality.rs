//! Three clips on one link of 1200 kbit/s.

use std::net::SocketAddrV4;
use std::path::Path;

use anyhow::Result;
use testbed::quality::{CLIPS, footage, play};
use testbed::star::Star;

use crate::markdown;

pub fn run(weir: &Path) -> Result<()> {
    let (star, to) =
        (Star::new(weir, "routed", &[1200])?, SocketAddrV4::new([10, 0, 1, 2].into(), 5004));
    let clips =
        CLIPS.iter().map(|clip| footage(&star.bench, clip, 20)).collect::<Result<Vec<_>>>()?;
    let row = |name: &str, options| {
        eprintln!("Sending three clips with {name}");
        let cells = play(&star.bench, weir, to, &clips, options)?
            .into_iter()
            .map(|it| format!("{it:.1} dB"));
        anyhow::Ok([name.into()].into_iter().chain(cells).collect())
    };
    let equal = row("equal rates", "--rate 390kbit")?;
    let _router = star.start("quality = [{ destination = '10.0.1.2' }]")?;
    let shared = row("weir's rates", "")?;
    println!("PSNR, as ffmpeg measures it at the receiver:\n");
    markdown::print(&[&["with"][..], &CLIPS].concat(), [equal, shared].into_iter());
    Ok(())
}
