//! Line charts as SVG.

use std::io;

use plotters::prelude::*;

/// One chart.
pub struct Plot {
    pub title: String,
    /// What the two axes show.
    pub axes: [&'static str; 2],
    /// Each line's name and points. A point that is not a number leaves a gap.
    pub lines: Vec<(String, Vec<(f64, f64)>)>,
}

const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];

/// A range that holds all `values`, with so much of its width to spare at each end.
fn span(values: impl Iterator<Item = f64> + Clone, spare: f64) -> std::ops::Range<f64> {
    let least = values.clone().fold(f64::NAN, f64::min);
    let most = values.fold(f64::NAN, f64::max);
    match most - least {
        width if width > 0.0 => least - spare * width..most + spare * width,
        0.0 => least - 1.0..most + 1.0,
        _ => 0.0..1.0,
    }
}

/// The charts, two to a row.
pub fn svg(plots: &[Plot]) -> io::Result<String> {
    let mut text = String::new();
    let columns = plots.len().clamp(1, 2);
    let rows = plots.len().div_ceil(columns);
    let page = SVGBackend::with_string(&mut text, (760 * columns as u32, 440 * rows as u32))
        .into_drawing_area();
    let draw = || {
        page.fill(&WHITE)?;
        for (area, plot) in page.split_evenly((rows, columns)).iter().zip(plots) {
            let points = plot.lines.iter().flat_map(|(_, points)| points);
            let across = span(points.clone().map(|point| point.0), 0.0);
            let up = span(points.map(|point| point.1), 0.05);
            let mut chart = ChartBuilder::on(area)
                .caption(&plot.title, ("sans-serif", 22))
                .margin(16)
                .x_label_area_size(44)
                .y_label_area_size(60)
                .build_cartesian_2d(across, up)?;
            let font = ("sans-serif", 16);
            chart
                .configure_mesh()
                .max_light_lines(0)
                .label_style(font)
                .x_desc(plot.axes[0])
                .y_desc(plot.axes[1])
                .draw()?;
            for ((name, points), colour) in plot.lines.iter().zip(COLOURS.into_iter().cycle()) {
                let style = colour.stroke_width(2);
                let pieces = points
                    .split(|point| point.1.is_nan())
                    .map(|piece| PathElement::new(piece, style));
                chart
                    .draw_series(pieces)?
                    .label(name)
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
            }
            if (2..=COLOURS.len()).contains(&plot.lines.len()) {
                let mut legend = chart.configure_series_labels();
                legend
                    .label_font(font)
                    .position(SeriesLabelPosition::UpperRight)
                    .background_style(WHITE.mix(0.85))
                    .draw()?;
            }
        }
        page.present()
    };
    draw().map_err(|error| io::Error::other(error.to_string()))?;
    drop(page);
    Ok(text)
}
