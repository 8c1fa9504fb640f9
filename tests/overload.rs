//! Plain UDP of 2 Mbit/s into a link of 900 kbit/s, which every report has to tell of.

use anyhow::Result;
use testbed::channels::{Viewer, send_during};
use testbed::{Bench, Urgency, Weir, wait_for, wait_until};

use crate::support::{STAR, metrics, star_config, start};

/// Checks the reports of a router whose `down0` is too narrow for the one channel that is sent.
fn every_report_tells(bench: &Bench, weir: &Weir<'_>) -> Result<()> {
    Urgency::Timely.adopt()?;
    let _viewer = Viewer::join(bench, "left", 1)?;
    send_during(bench, "above", 1, 2000, || {
        let is_about = |value: Option<f64>, expected: f64| {
            value.is_some_and(|it| (it / expected - 1.0).abs() < 0.15)
        };
        // The headers add 3% to the rate.
        wait_until("the link's load, rate and loss to be measured", || {
            let overload = weir.interface("down0")?["overload"].take();
            let expected = [("load_bits", 2.06e6), ("rate_bits", 9e5), ("estimated_loss", 0.56)];
            Ok(expected.iter().all(|&(key, expected)| is_about(overload[key].as_f64(), expected)))
        })?;
        wait_until("the rate of the group and of the upstream interface", || {
            let group = weir
                .show("groups")?
                .into_iter()
                .find(|it| it["group"] == "239.3.3.1")
                .unwrap_or_default();
            let rates = [&group["rate_bits"], &weir.interface("up0")?["arriving_bits"]]
                .map(|it| it.as_f64());
            Ok(rates.into_iter().all(|rate| is_about(rate, 2.06e6)))
        })?;
        let log =
            wait_for("the log", || Ok(Some(weir.log()).filter(|it| it.contains("overloaded"))))?;
        let reports = ["explain 10.0.0.2 239.3.3.1 --watch 200ms", "doctor", "show drops"]
            .map(|it| weir.ask(it));
        for report in reports.into_iter().chain([Ok(log)]) {
            let report = report?;
            for words in [
                "the link of down0 is overloaded: load ",
                "estimated loss ",
                "filled by 239.3.3.1 from 10.0.0.2",
            ] {
                assert!(report.contains(words), "{words}: {report}");
            }
        }
        assert!(metrics(bench)?.contains("weir_estimated_loss_ratio{interface=\"down0\"} 0."));
        Ok(())
    })?;
    wait_until("the end to be told", || {
        Ok(weir.ask("show drops")?.contains("down0 was overloaded"))
    })
}

#[test]
fn with_a_rate_in_the_config() -> Result<()> {
    let bench = Bench::with(STAR)?;
    let config = star_config("metrics = {}").replace(r#""down0""#, r#""down0", rate = "900kbit""#);
    every_report_tells(&bench, &start(&bench, "router", &config)?)
}

#[test]
fn with_a_qdisc_on_the_router() -> Result<()> {
    let bench = Bench::with(&format!("{STAR}\nshape router:down0 900 200"))?;
    every_report_tells(&bench, &start(&bench, "router", &star_config("metrics = {}"))?)
}
