//! One self-contained page, with no script. Small schedules show each task, and large ones how busy each host is.

use std::fmt::Write;

use super::axis::{Axis, LEFT, PLOT, SLICES, WIDTH, shortened, slice_x};
use super::{JOB_COLUMNS, OWN, RENTED, Results, escape, price, sizes};
use crate::duration::roughly;
use crate::planner::Millis;
use crate::simulator::TaskRow;

/// Up to these sizes each task gets a bar. Past them, hosts share rows and time is cut into slices.
const MOST_BARS: usize = 1500;
const MOST_ROWS: usize = 40;
const JOB_COLOURS: [&str; 8] = ["#2a78b5", "#2e9e6b", "#8a5fc0", "#c9a227", "#17a2b8", "#c2568f", "#7a8b2e", "#6c757d"];

struct Page<'a> {
    results: &'a Results<'a>,
    hosts: Vec<String>,
    own: usize,
    axis: Axis,
}

pub fn render(results: &Results) -> String {
    let (scenario, schedule) = (results.scenario, results.schedule);
    let (hosts, axis) = (schedule.host_names(scenario), Axis::of(&[results]));
    let page = Page { results, hosts, own: scenario.node_names.len(), axis };

    let card = |(label, figure, remark): (&str, String, String)| {
        format!("<div><small>{label}</small><b>{figure}</b><small>{}</small></div>", escape(&remark))
    };
    let row = |tag: &str, cells: Vec<String>| {
        format!("<tr>{}</tr>", cells.iter().map(|cell| format!("<{tag}>{}</{tag}>", escape(cell))).collect::<String>())
    };
    let by_size = sizes::rows(results.summary).map_or(String::new(), |rows| {
        let (head, body) =
            (row("th", sizes::COLUMNS.map(String::from).into()), rows.into_iter().map(|cells| row("td", cells)));
        format!("<h2>By size of job</h2><table>{head}{}</table>", body.collect::<String>())
    });
    let jobs = results.jobs(false);
    let risks = jobs
        .iter()
        .filter_map(|job| Some(format!("<p><b>{}</b>: {}</p>", escape(job.name), escape(job.message.as_ref()?))));
    let shown = if jobs.len() < results.summary.jobs {
        format!("Of {}, the late and the costliest.", results.summary.jobs)
    } else {
        String::new()
    };
    let remarks = page.axis.remarks();
    let (legend, timeline) =
        if schedule.tasks.len() <= MOST_BARS && page.hosts.len() <= MOST_ROWS { page.bars() } else { page.shades() };
    format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>Burstline: {title}</title><style>{style}</style><h1>Burstline: {title}</h1><section>{cards}</section>\
         <h2>Timeline</h2><p>{legend} Dashed lines are the deadlines of the jobs listed below.{remarks}</p>\
         {timeline}<h2>Spend</h2>{spend}\
         <h2>Utilization</h2><p>The share of cores that are busy: <i style=\"background:{OWN}\"></i>own nodes \
         <i style=\"background:{RENTED}\"></i>VMs, over their billed time.</p>{utilization}{by_size}\
         <h2>Jobs</h2><p>{shown}</p><table>{head}{body}</table>{risks}</html>\n",
        title = results.title,
        style = concat!(include_str!("report.css"), include_str!("chart.css")),
        cards = results.headlines().map(card).concat(),
        spend = page.spend(),
        utilization = page.utilization(),
        head = row("th", JOB_COLUMNS.map(String::from).into()),
        body = jobs.iter().map(|job| row("td", job.cells())).collect::<String>(),
        risks = risks.collect::<String>(),
    )
}

impl Page<'_> {
    fn chart(&self, name: &str, height: f64, body: &str) -> String {
        let (grid, height) = (self.axis.grid(height), height + 44.0);
        format!("<svg role=\"img\" aria-label=\"{name}\" viewBox=\"0 -20 {WIDTH} {height}\">{grid}{body}</svg>")
    }

    fn timeline(&self, name: &str, height: f64, body: String) -> String {
        self.chart(name, height, &(body + &self.axis.deadline_marks(height)))
    }

    fn host_use(&self, host: usize) -> (Millis, Millis, f64) {
        self.results.host_use(host, &self.axis)
    }

    fn label(text: &str, y: f64) -> String {
        format!(
            "<text x=\"{}\" y=\"{:.1}\">{}<title>{}</title></text>",
            LEFT - 8.0,
            y + 4.0,
            escape(&shortened(text)),
            escape(text)
        )
    }

    fn bar(&self, (from, until): (Millis, Millis), (y, height): (f64, f64), paint: &str, title: &str) -> String {
        let (x, width) = (self.axis.x(from), (self.axis.x(until) - self.axis.x(from) - 0.6).max(0.6));
        format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" {paint}><title>{}</title></rect>",
            escape(title)
        )
    }

    fn bars(&self) -> (String, String) {
        let (scenario, schedule) = (self.results.scenario, self.results.schedule);
        let mut rows: Vec<&TaskRow> = schedule.tasks.iter().collect();
        rows.sort_by_key(|row| row.start);
        let (mut body, mut top) = (String::new(), 0.0);
        for (host, name) in self.hosts.iter().enumerate() {
            // Each task takes the first lane that is free.
            let (mut lanes, mut placed) = (Vec::new(), Vec::new());
            for row in rows.iter().filter(|row| row.host == host) {
                let lane = lanes.iter().position(|free| *free <= row.start).unwrap_or(lanes.len());
                lanes.resize(lanes.len().max(lane + 1), 0);
                lanes[lane] = row.finish;
                placed.push((lane as f64, row));
            }
            let height = (lanes.len() as f64 * 11.0).clamp(18.0, 130.0);
            let (from, until, _) = self.host_use(host);
            let vm_type = schedule.vm(scenario, host).map(|vm| &scenario.type_names[vm.vm_type]);
            let name = vm_type.map_or(name.clone(), |vm_type| format!("{name} ({vm_type})"));
            body += &Self::label(&name, top + height / 2.0);
            body += &self.bar(
                (from, until),
                (top - 1.0, height + 2.0),
                if vm_type.is_some() { "class=\"paid\"" } else { "class=\"own\"" },
                &name,
            );
            for (lane, row) in placed {
                let (job, thickness) = (scenario.bags[row.bag].job, height / lanes.len() as f64);
                let is_late = row.lost || row.finish > scenario.bags[row.bag].deadline;
                let paint =
                    format!("fill=\"{}\"", if is_late { "#d62728" } else { JOB_COLOURS[job % JOB_COLOURS.len()] });
                let title = format!(
                    "{} task {}: {} to {}",
                    scenario.job_names[job],
                    row.index,
                    roughly(row.start),
                    roughly(row.finish)
                );
                body += &self.bar((row.start, row.finish), (top + lane * thickness, thickness * 0.88), &paint, &title);
            }
            top += height + 8.0;
        }
        let key = |(name, colour): (&String, &str)| format!("<i style=\"background:{colour}\"></i>{} ", escape(name));
        let keys: String = scenario
            .job_names
            .iter()
            .zip(JOB_COLOURS)
            .filter(|_| scenario.job_names.len() <= JOB_COLOURS.len())
            .map(key)
            .collect();
        let legend = format!(
            "One bar per task, coloured by job. {keys}<i style=\"background:#d62728\"></i>late or cut short <i class=\"paid\"></i>billed time."
        );
        (legend, self.timeline("Timeline of tasks", top, body))
    }

    fn shades(&self) -> (String, String) {
        let schedule = self.results.schedule;
        let mut vms: Vec<usize> = (self.own..self.hosts.len()).collect();
        vms.sort_by_key(|host| {
            (schedule.vms[host - self.own].launch, std::cmp::Reverse(schedule.vms[host - self.own].release))
        });
        let own: Vec<usize> = (0..self.own).collect();
        let bands = [&own, &vms]
            .map(|hosts| hosts.chunks(hosts.len().div_ceil(MOST_ROWS / 2).max(1)).collect::<Vec<_>>())
            .concat();
        let (mut band_of, mut tasks) = (vec![0; self.hosts.len()], vec![Vec::new(); bands.len()]);
        bands.iter().enumerate().for_each(|(band, hosts)| hosts.iter().for_each(|host| band_of[*host] = band));
        schedule.tasks.iter().for_each(|row| tasks[band_of[row.host]].push(self.results.task_use(row)));
        let mut body = String::new();
        for (band, (hosts, tasks)) in bands.iter().zip(tasks).enumerate() {
            let (y, is_own) = (band as f64 * 15.0, hosts[0] < self.own);
            let many = format!("{} {}", hosts.len(), if is_own { "own nodes" } else { "VMs" });
            body += &Self::label(if hosts.len() == 1 { &self.hosts[hosts[0]] } else { &many }, y + 6.5);
            let held = self.axis.mean_cores(hosts.iter().map(|host| self.host_use(*host)));
            let most = held.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
            for (slice, busy) in
                self.axis.mean_cores(tasks.into_iter()).into_iter().enumerate().filter(|(_, busy)| *busy > 0.0)
            {
                let (x, width, shade) = (slice_x(slice), PLOT / SLICES as f64, 0.1 + 0.9 * (busy / most).min(1.0));
                let colour = if is_own { OWN } else { RENTED };
                let _ = write!(
                    body,
                    "<path class=\"cell\" d=\"M{x:.1} {y}h{width:.1}v13H{x:.1}\" fill=\"{colour}\" opacity=\"{shade:.2}\"/>"
                );
            }
        }
        let legend = format!(
            "The darker, the more of a row's cores are busy. <i style=\"background:{OWN}\"></i>own nodes <i style=\"background:{RENTED}\"></i>VMs, in order of launch."
        );
        (legend, self.timeline("Timeline of hosts", bands.len() as f64 * 15.0, body))
    }

    /// `lines` hold a value from 0 to 1 for each slice, or none.
    fn line_chart(&self, name: &str, lines: &[(&str, Vec<Option<f64>>)], label: impl Fn(f64) -> String) -> String {
        const HEIGHT: f64 = 150.0;
        let mut body = String::new();
        for share in [0.0, 0.5, 1.0] {
            let y = HEIGHT * (1.0 - share);
            let _ = write!(body, "<path class=\"grid\" d=\"M{LEFT} {y}h{PLOT}\"/>{}", Self::label(&label(share), y));
        }
        for (colour, values) in lines {
            let (mut path, mut is_down) = (String::new(), false);
            for (slice, value) in values.iter().enumerate() {
                if let Some(value) = value {
                    let (x, y) = (slice_x(slice), HEIGHT * (1.0 - value.min(1.0)));
                    let _ =
                        write!(path, "{}{x:.1} {y:.1}h{:.1}", if is_down { 'L' } else { 'M' }, PLOT / SLICES as f64);
                }
                is_down = value.is_some();
            }
            let _ = write!(body, "<path class=\"line\" stroke=\"{colour}\" d=\"{path}\"/>");
        }
        self.chart(name, HEIGHT, &body)
    }

    fn spend(&self) -> String {
        let (scenario, total) = (self.results.scenario, self.results.summary.cost);
        if total <= 0.0 {
            return "<p>There is no rent to pay.</p>".into();
        }
        let by = |time: Millis| {
            self.results
                .schedule
                .vms
                .iter()
                .filter(|vm| vm.launch < time)
                .map(|vm| vm.cost_by(scenario, time))
                .sum::<f64>()
        };
        let values = (1..=SLICES).map(|slice| Some(by(self.axis.slice_start(slice)) / total));
        let chart = self.line_chart("Spend over time", &[(RENTED, values.collect())], |share| price(share * total));
        format!("<p>Rent billed so far.</p>{chart}")
    }

    fn utilization(&self) -> String {
        let line = |(colour, hosts): (&'static str, std::ops::Range<usize>)| {
            let tasks = self.results.schedule.tasks.iter().filter(|row| hosts.contains(&row.host));
            let (busy, held) = (
                self.axis.mean_cores(tasks.map(|row| self.results.task_use(row))),
                self.axis.mean_cores(hosts.map(|host| self.host_use(host))),
            );
            (colour, busy.iter().zip(held).map(|(busy, held)| (held > 0.0).then(|| busy / held)).collect())
        };
        let lines = [(OWN, 0..self.own), (RENTED, self.own..self.hosts.len())].map(line);
        self.line_chart("Utilization over time", &lines, |share| format!("{:.0}%", share * 100.0))
    }
}
