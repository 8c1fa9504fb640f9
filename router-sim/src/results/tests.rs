use super::page::read_file;
use super::*;

const EMPTY_PAGE: &str =
    "Before\n<!-- output of reproduce: x -->\n<!-- end of the output -->\nAfter";
const LOSS: Measure = Measure::cost("loss, %");

fn row(measure: Measure, value: f64) -> Row {
    Row::new("one link", measure, [("stepwise", value)])
}

fn findings(row: Row, comparisons: Vec<Comparison>) -> Findings {
    let tables = vec![Table { caption: "Values:", rows: vec![row] }];
    Findings { comparisons, tables, plots: Vec::new() }
}

/// Records `old` on a page, and counts the ways in which `new` is worse than the page says.
fn regressions(old: &Findings, new: &Findings) -> usize {
    let mut page = EMPTY_PAGE.to_string();
    replace_block(&mut page, "x", old).unwrap();
    assert!(page.starts_with("Before\n") && page.ends_with("\nAfter"));
    Recorded::read(&page, "x").unwrap().regressions(new).len()
}

#[test]
fn one_tolerance_decides_every_kind_of_published_figure() {
    for (published, reproducing, missing) in [
        (Published::Value(10.0), [9.0, 11.0], [8.99, 11.01]),
        (Published::Ratio { scheme: 1.0, baseline: 2.0 }, [0.45, 0.55], [0.44, 0.56]),
        (Published::AtMost(1.0), [0.0, 1.1], [1.11, f64::NAN]),
        (Published::Between(60.0, 70.0), [54.0, 77.0], [53.9, 77.1]),
        (Published::AboveZero, [1.0, 1e6], [0.0, f64::NAN]),
    ] {
        let mark = |value| {
            Comparison::new(&row(LOSS, value), "stepwise", published).differs_because("Why.").mark()
        };
        assert_eq!(reproducing.map(mark), [Some(Mark::Reproduced); 2], "{published}");
        assert_eq!(missing.map(mark), [Some(Mark::NotReproduced { reason: "Why." }); 2]);
    }
}

#[test]
fn a_miss_without_a_reason_is_a_fault_and_a_reason_is_shown_only_for_a_miss() {
    let compare = |value| Comparison::new(&row(LOSS, value), "stepwise", Published::Value(10.0));
    let with = |comparison| findings(row(LOSS, 0.0), vec![comparison]);
    assert_eq!(with(compare(20.0)).unmarked().len(), 1);
    let explained = with(compare(20.0).differs_because("Why."));
    let text = explained.to_string();
    assert!(explained.unmarked().is_empty());
    assert!(text.contains("not reproduced (1)") && text.contains("\n1. Why.\n"), "{text}");
    assert!(!with(compare(10.0).differs_because("Why.")).to_string().contains("Why"));
}

#[test]
fn a_value_may_improve_and_may_worsen_only_by_the_slack() {
    for (measure, old, passing, failing) in [
        (LOSS, 100.0, [0.0, 105.0], [106.0, f64::NAN]),
        (LOSS, 0.0, [0.0, 1e-9], [0.001, 1.0]),
        (Measure::benefit("rate"), 100.0, [95.0, 900.0], [94.0, f64::NAN]),
        (Measure::ideally(1.0, "ratio"), 1.1, [0.9, 1.15], [0.8, 1.2]),
    ] {
        let of = |value| findings(row(measure, value), Vec::new());
        let count = |new| regressions(&of(old), &of(new));
        assert_eq!((passing.map(count), failing.map(count)), ([0; 2], [1; 2]), "{measure:?}");
    }
}

#[test]
fn a_lost_mark_and_an_unrecorded_result_are_regressions_and_a_gained_mark_is_not() {
    let with = |value| {
        let comparison = Comparison::new(&row(LOSS, value), "stepwise", Published::Value(10.0));
        findings(row(LOSS, 0.0), vec![comparison.differs_because("Why.")])
    };
    assert_eq!(regressions(&with(10.0), &with(20.0)), 1);
    assert_eq!(regressions(&with(20.0), &with(10.0)), 0);
    assert_eq!(regressions(&Findings::default(), &with(10.0)), 2);
    assert!(Recorded::read(EMPTY_PAGE, "y").unwrap_err().contains("output of reproduce: y"));
}

#[test]
fn a_missed_target_is_a_fault() {
    let misses = |value| {
        let row = row(LOSS, value).with_target("stepwise", Target::AtMost(1.0));
        findings(row, Vec::new()).missed_targets().len()
    };
    assert_eq!([1.0, 1.01, f64::NAN].map(misses), [0, 1, 1]);
}

/// The tests of the experiments check the page's marks against the code. This test checks that the
/// prose agrees with those marks and with the code's constants.
#[test]
fn the_manual_states_the_count_of_the_recorded_marks_the_tolerance_and_the_slack() {
    let prose = |path| read_file(path).split_whitespace().collect::<Vec<_>>().join(" ");
    let count = format!(" {}", Recorded::tally(&read_file(PAGE)));
    for path in [PAGE, "README.md"] {
        assert!(prose(path).replace('*', "").contains(&count), "{path} should say:{count}");
    }
    assert!(prose(PAGE).contains(&format!("within {}% of the published", 100.0 * TOLERANCE)));
    assert!(prose(PAGE).contains(&format!("more than {}% worse", 100.0 * SLACK)));
}
