use std::path::Path;

use plotters::prelude::*;

use crate::runner::Run;

const LINES: [(&str, RGBColor); 4] = [
    ("ffd", RGBColor(201, 162, 39)),
    ("paper", RGBColor(217, 80, 13)),
    ("best", RGBColor(42, 120, 181)),
    ("lower bound", RGBColor(130, 130, 130)),
];

/// Rent against one variable.
pub struct Panel {
    variable: &'static str,
    points: Vec<(f64, [f64; 4])>,
}

impl Panel {
    pub fn new(variable: &'static str) -> Self {
        Self { variable, points: Vec::new() }
    }

    pub fn add(&mut self, x: f64, runs: &[Run]) {
        self.points.push((
            x,
            [runs[0].figure("cost"), runs[1].figure("cost"), runs[2].figure("cost"), runs[2].figure("lowerBound")],
        ));
    }
}

pub fn draw(path: &Path, panels: &[Panel]) -> anyhow::Result<()> {
    let page = SVGBackend::new(path, (1080, 320)).into_drawing_area();
    page.fill(&WHITE)?;
    for (index, (area, panel)) in page.split_evenly((1, panels.len())).iter().zip(panels).enumerate() {
        let (Some((first, _)), Some((last, _))) = (panel.points.first(), panel.points.last()) else { continue };
        let most = panel.points.iter().flat_map(|(_, rents)| *rents).fold(1.0, f64::max);
        let mut chart = ChartBuilder::on(area)
            .margin(14)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(*first..*last, 0.0..most * 1.05)?;
        let (whole, font) = (|value: &f64| format!("{value:.0}"), ("sans-serif", 15));
        let mut mesh = chart.configure_mesh();
        mesh.x_labels(5).y_labels(6).max_light_lines(0).x_label_formatter(&whole).y_label_formatter(&whole);
        mesh.label_style(font).x_desc(panel.variable).y_desc("Rent ($)").draw()?;
        for (line, (name, colour)) in LINES.into_iter().enumerate() {
            let series =
                LineSeries::new(panel.points.iter().map(|(x, rents)| (*x, rents[line])), colour.stroke_width(2));
            chart
                .draw_series(series)?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], colour.stroke_width(2)));
        }
        if index == 0 {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperRight)
                .label_font(font)
                .background_style(WHITE)
                .draw()?;
        }
    }
    Ok(page.present()?)
}
