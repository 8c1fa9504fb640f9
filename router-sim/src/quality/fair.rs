//! The max-min fair qualities, worked out from the true curves and with nothing of the controller's.

use super::scenario::{Scenario, Video};

/// The rate in bit/s of each video that is on at `second`, when the qualities rise together and
/// each stops as one of its links fills.
pub(super) fn rates(scenario: &Scenario, second: f64) -> Vec<Option<f64>> {
    let videos = &scenario.videos;
    let is_on = |video: &Video| video.during.contains(&second);
    let mut rates: Vec<Option<f64>> = vec![None; videos.len()];
    loop {
        // With PSNR = a + b·rate, the quality that fills a link is the root of a linear equation.
        let filling = |link: usize| {
            let (mut room, mut per_decibel) = (scenario.links[link].megabits * 1e6, 0.0);
            for (video, rate) in
                videos.iter().zip(&rates).filter(|(it, _)| is_on(it) && it.links.contains(&link))
            {
                room -= rate.unwrap_or(video.rate_for(0.0));
                per_decibel +=
                    if rate.is_none() { video.rate_for(1.0) - video.rate_for(0.0) } else { 0.0 };
            }
            (per_decibel > 0.0).then(|| (room / per_decibel, link))
        };
        let Some((decibels, link)) =
            (0..scenario.links.len()).filter_map(filling).min_by(|a, b| a.0.total_cmp(&b.0))
        else {
            return rates;
        };
        for (video, rate) in
            videos.iter().zip(&mut rates).filter(|(it, _)| is_on(it) && it.links.contains(&link))
        {
            rate.get_or_insert(video.rate_for(decibels));
        }
    }
}
