//! The same jobs on own nodes only, under an autoscaler and under Burstline, side by side.

use std::path::Path;

use anyhow::Context;
use serde_json::json;

use super::figures::{Case, Figures, Purchase};
use super::{Outputs, Results, Table, comparison_page, picture, print};
use crate::cli::values::Format;

pub struct Comparison<'a> {
    /// These two are the replays of the first case.
    pub autoscaler: Results<'a>,
    pub burstline: Results<'a>,
    pub cases: &'a [Case],
    /// Whole sentences.
    pub assumptions: Vec<String>,
}

impl Comparison<'_> {
    pub fn write(&self, outputs: &Outputs, picture: Option<&Path>) -> anyhow::Result<()> {
        let save = |path: &Path, text: String| {
            std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
        };
        let draw = || picture::render(&[("Autoscaler", &self.autoscaler), ("Burstline", &self.burstline)]);
        if let Some(path) = picture {
            save(path, draw())?;
        }
        if let Some(path) = &outputs.report {
            save(path, comparison_page::render(self.cases, &draw(), &self.assumptions))?;
        }
        if outputs.output == Format::Text {
            return print(&self.text());
        }
        let json = json!({
            "autoscaler": self.autoscaler.json(false)?,
            "burstline": self.burstline.json(false)?,
            "cases": self.cases,
            "purchases": Purchase::among(self.cases),
            "assumptions": self.assumptions,
        });
        print(&format!("{json:#}\n"))
    }

    fn text(&self) -> String {
        let has_fleets = self.cases.windows(2).any(|pair| pair[0].own_nodes != pair[1].own_nodes);
        let has_factors = self.cases.iter().any(|case| case.deadline_factor.is_some());
        let terms = [has_fleets.then_some("NODES"), has_factors.then_some("FACTOR"), Some("UNDER")];
        let mut table = Table::new(&Vec::from_iter(terms.into_iter().flatten().chain(Figures::COLUMNS)));
        let mut verdicts = String::new();
        for case in self.cases {
            let nodes = has_fleets.then(|| case.own_nodes.to_string());
            let factor = case.deadline_factor.map(|factor| factor.to_string());
            for (name, figures) in case.sides() {
                let terms = [nodes.clone(), factor.clone(), Some(name.into())];
                table.push(terms.into_iter().flatten().chain(figures.cells()).collect());
            }
            let lead = match (nodes, factor.filter(|_| self.cases.len() > 1)) {
                (Some(nodes), Some(factor)) => format!("With {nodes} own nodes and a factor of {factor}, "),
                (Some(nodes), None) => format!("With {nodes} own nodes, "),
                (None, Some(factor)) => format!("At a factor of {factor}, "),
                (None, None) => String::new(),
            };
            verdicts += &format!("{lead}{}\n", case.verdict());
        }
        let advice = String::from_iter(Purchase::among(self.cases).iter().map(|step| step.advice() + "\n"));
        format!("{table}\n{verdicts}{}{advice}", if advice.is_empty() { "" } else { "\n" })
    }
}
