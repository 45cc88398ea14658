//! An SVG file with a panel for each replay: own and rented cores over time, on the same scales.

use std::fmt::Write;

use super::axis::{Axis, LEFT, PLOT, SLICES, WIDTH, slice_x};
use super::{OWN, RENTED, Results, price};

const HEIGHT: f64 = 110.0;
/// A panel has its deadlines' names above it and its times below.
const PANEL: f64 = HEIGHT + 58.0;
const LEGEND: f64 = 62.0;
const IDLE: &str = "#dde8f2";

/// Each has a value for each slice of time.
struct Cores {
    own: f64,
    busy: Vec<f64>,
    /// Over the VMs' billed time, busy or not.
    rented: Vec<f64>,
}

impl Cores {
    fn of(run: &Results, axis: &Axis) -> Self {
        let (nodes, hosts) = (run.scenario.node_names.len(), run.scenario.node_names.len() + run.schedule.vms.len());
        let on_own = run.schedule.tasks.iter().filter(|row| row.host < nodes);
        Self {
            own: (0..nodes).fold(0.0, |sum, node| sum + run.schedule.cores(run.scenario, node)),
            busy: axis.mean_cores(on_own.map(|row| run.task_use(row))),
            rented: axis.mean_cores((nodes..hosts).map(|vm| run.host_use(vm, axis))),
        }
    }

    fn most(&self) -> f64 {
        self.own + self.rented.iter().copied().fold(0.0, f64::max)
    }

    /// Rented cores stand on top of the own ones. `most` cores fill the panel.
    fn areas(&self, most: f64) -> String {
        let y = |cores: f64| HEIGHT * (1.0 - cores / most);
        let area = |colour: &str, base: f64, values: &[f64]| {
            let (mut path, mut level) = (format!("M{LEFT} {:.1}", y(base)), String::new());
            for (slice, cores) in values.iter().enumerate() {
                let next = format!("{:.1}", y(base + cores));
                if next != level {
                    let _ = write!(path, "H{:.1}V{next}", slice_x(slice));
                    level = next;
                }
            }
            format!("<path fill=\"{colour}\" d=\"{path}H{}V{:.1}Z\"/>\n", slice_x(SLICES), y(base))
        };
        let label = |cores: f64| format!("<text x=\"{}\" y=\"{:.1}\">{cores:.0}</text>", LEFT - 6.0, y(cores) + 4.0);
        let has_room = y(self.own) > 12.0 && y(self.own) < HEIGHT - 12.0;
        let labels = [0.0, most].into_iter().chain(has_room.then_some(self.own)).map(label);
        area(IDLE, 0.0, &[self.own])
            + &area(OWN, 0.0, &self.busy)
            + &area(RENTED, self.own, &self.rented)
            + &String::from_iter(labels)
    }
}

fn legend(axis: &Axis) -> String {
    let keys = [(OWN, "Own cores at work"), (IDLE, "Own cores idle"), (RENTED, "Rented cores")];
    let mut svg = String::new();
    for (at, (colour, name)) in keys.into_iter().enumerate() {
        let x = LEFT + 150.0 * at as f64;
        let _ = write!(svg, "<path fill=\"{colour}\" d=\"M{x} 14h12v12h-12Z\"/>");
        let _ = write!(svg, "<text class=\"note\" x=\"{}\" y=\"24\">{name}</text>", x + 18.0);
    }
    svg + &format!("<text x=\"{}\" y=\"38\">{}</text>\n", LEFT + PLOT, axis.remarks())
}

pub fn render(sides: &[(&str, &Results)]) -> String {
    let axis = Axis::of(&Vec::from_iter(sides.iter().map(|(_, run)| *run)));
    let cores = Vec::from_iter(sides.iter().map(|(_, run)| Cores::of(run, &axis)));
    let (most, height) =
        (cores.iter().map(Cores::most).fold(1.0, f64::max), LEGEND + PANEL * sides.len() as f64 - 28.0);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" role=\"img\" viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\">\n\
         <title>Own and rented cores over time</title>\n<style>\n{}</style>\n\
         <path fill=\"#fff\" d=\"M0 0H{WIDTH}V{height}H0Z\"/>\n{}",
        include_str!("chart.css"),
        legend(&axis)
    );
    for (at, ((name, Results { summary, .. }), cores)) in sides.iter().zip(&cores).enumerate() {
        let _ = write!(
            svg,
            "<g transform=\"translate(0 {top})\">\n{grid}\n{areas}\n{deadlines}\n\
             <text class=\"name\" x=\"12\" y=\"28\">{name}</text><text class=\"note\" x=\"12\" y=\"48\">Rent {cost}</text>\
             <text class=\"note\" x=\"12\" y=\"65\">{on_time} of {jobs} on time</text>\n</g>\n",
            top = LEGEND + PANEL * at as f64,
            grid = axis.grid(HEIGHT),
            areas = cores.areas(most),
            deadlines = axis.deadline_marks(HEIGHT),
            cost = price(summary.cost),
            on_time = summary.jobs_on_time,
            jobs = summary.jobs,
        );
    }
    svg + "</svg>\n"
}
