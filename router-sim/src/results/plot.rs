//! The curves that an experiment wants drawn.

/// The labels of a plot's axes, each with its unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Axes {
    /// The label of the horizontal axis.
    pub x: &'static str,
    /// The label of the vertical axis.
    pub y: &'static str,
}

/// The points of one curve, each as x and y.
pub type Curve = Vec<(f64, f64)>;

/// Curves on common axes.
#[derive(Clone, Debug, PartialEq)]
pub struct Plot {
    /// The caption above the plot.
    pub title: String,
    /// The labels of the axes.
    pub axes: Axes,
    /// Each curve, with its name in the legend.
    pub curves: Vec<(String, Curve)>,
}
