//! A comparison as one self-contained page, for someone who holds a budget and has not read the manual.

use super::figures::{Case, Figures, Purchase, seconds};
use super::{OWN, RENTED, escape, price};

const STYLE: &str = concat!(include_str!("report.css"), include_str!("comparison.css"));

/// Such as "4 own nodes, deadline 2 × run time".
fn terms_of(case: &Case) -> String {
    let nodes = format!("{} own node{}", case.own_nodes, if case.own_nodes == 1 { "" } else { "s" });
    case.deadline_factor.map_or(nodes.clone(), |factor| format!("{nodes}, deadline {factor} × run time"))
}

/// Budgets have two decimals. Smaller amounts keep four, so that they do not look free.
fn amount(cost: f64) -> String {
    if cost >= 1.0 || cost == 0.0 { format!("{cost:.2}") } else { price(cost) }
}

fn card(case: &Case) -> String {
    let (terms, theirs, ours) = (terms_of(case), amount(case.autoscaler.cost), amount(case.burstline.cost));
    format!("<div><small>{terms}</small><b>{}</b><small>{ours} against {theirs}</small></div>", case.verdict())
}

fn bar(share: f64, colour: &str, label: &str) -> String {
    let width = if share > 0.0 { share * 60.0 } else { 0.0 };
    format!("<td class=\"bar\"><span style=\"width:{width:.1}%;background:{colour}\"></span>{label}</td>")
}

/// All bars of rent have one scale, on which `dearest` is full.
fn rows(case: &Case, dearest: f64) -> String {
    let row = |(name, figures): (&str, &Figures)| {
        let on_time = figures.jobs_on_time as f64 / figures.jobs.max(1) as f64;
        // Rounded down, so that 100% means all.
        let percent = (figures.jobs_on_time * 1000 / figures.jobs.max(1)) as f64 / 10.0;
        format!(
            "<tr><td>{name}</td>{}{}<td>{}</td><td>{}</td></tr>",
            bar(figures.cost / dearest, RENTED, &amount(figures.cost)),
            bar(on_time, OWN, &format!("{percent:.1}%")),
            seconds(figures.mean_wait_seconds),
            seconds(figures.p95_wait_seconds),
        )
    };
    format!("<tbody><tr><th colspan=\"5\">{}</th></tr>{}</tbody>", terms_of(case), case.sides().map(row).concat())
}

fn list(sentences: impl Iterator<Item = impl AsRef<str>>) -> String {
    format!("<ul>{}</ul>", String::from_iter(sentences.map(|it| format!("<li>{}</li>", escape(it.as_ref())))))
}

/// `picture` is an SVG of the first case.
pub fn render(cases: &[Case], picture: &str, assumptions: &[String]) -> String {
    let dearest = cases.iter().flat_map(Case::sides).map(|(_, figures)| figures.cost).fold(0.0, f64::max);
    let purchases = Purchase::among(cases);
    let buying = match purchases.is_empty() {
        true => String::new(),
        false => format!(
            "<h2>Buy or rent</h2><p>Under Burstline. A node's cost is for every hour, busy or not.</p>{}",
            list(purchases.iter().map(Purchase::advice))
        ),
    };
    format!(
        "<!doctype html><html lang=\"en\"><meta charset=\"utf-8\"><meta name=\"viewport\" content=\"width=device-width\">\
         <title>What these jobs would have cost</title><style>{STYLE}</style><h1>What these jobs would have cost</h1>\
         <p>The same jobs were simulated in three ways. <b>Own nodes</b> rents nothing, so jobs queue. \
         <b>Autoscaler</b> is a model that rents as soon as a task has to wait. \
         <b>Burstline</b> rents only for what would otherwise be late.</p>\
         <h2>Burstline's rent against the autoscaler's</h2><section>{cards}</section>\
         <h2>Rent, deadlines and waiting</h2><table><thead><tr><th>Under</th><th>Rent</th><th>Jobs on time</th>\
         <th>Mean wait</th><th>95% wait under</th></tr></thead>{rows}</table>{buying}\
         <h2>Cores over time</h2><p>With {first}. Dashed lines are deadlines, of 20 jobs at most.</p>{picture}<h2>Assumptions</h2>{assumptions}</html>\n",
        cards = String::from_iter(cases.iter().map(card)),
        rows = String::from_iter(cases.iter().map(|case| rows(case, dearest))),
        first = cases.first().map(terms_of).unwrap_or_default(),
        assumptions = list(assumptions.iter()),
    )
}
