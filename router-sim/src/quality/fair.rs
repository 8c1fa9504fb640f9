//! The max-min fair qualities, worked out from the true curves and with nothing of the controller's.

use super::topology::{Topology, Video};

/// Returns the max-min fair rate in bit/s of each video, or none for a video that is off at `second`.
/// All qualities rise together, and each stops rising when one of its video's links is full.
pub(super) fn rates(topology: &Topology, second: f64) -> Vec<Option<f64>> {
    let videos = &topology.videos;
    let is_on = |video: &Video| video.during.contains(&second);
    let mut rates: Vec<Option<f64>> = vec![None; videos.len()];
    loop {
        // With PSNR = a + b·rate, the quality that fills a link is the root of a linear equation.
        let filling = |link: usize| {
            let (mut room, mut per_decibel) = (topology.links[link].megabits * 1e6, 0.0);
            for (video, rate) in
                videos.iter().zip(&rates).filter(|(it, _)| is_on(it) && it.links.contains(&link))
            {
                let line = video.quality_at(second);
                room -= rate.unwrap_or(line.rate_for(0.0));
                per_decibel +=
                    if rate.is_none() { line.rate_for(1.0) - line.rate_for(0.0) } else { 0.0 };
            }
            (per_decibel > 0.0).then(|| (room / per_decibel, link))
        };
        let Some((decibels, link)) =
            (0..topology.links.len()).filter_map(filling).min_by(|a, b| a.0.total_cmp(&b.0))
        else {
            return rates;
        };
        for (video, rate) in
            videos.iter().zip(&mut rates).filter(|(it, _)| is_on(it) && it.links.contains(&link))
        {
            rate.get_or_insert(video.quality_at(second).rate_for(decibels));
        }
    }
}
