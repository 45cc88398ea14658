//! What the checks find, and how it is shown.

use clap::ValueEnum;
use serde::Serialize;
use serde_json::json;

use crate::cli::output::{plain, print};
use crate::cli::values::Format;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Topic {
    Files,
    Crds,
    Controller,
    Rights,
    Kubernetes,
    OwnNodes,
    Types,
    Namespaces,
    Prices,
    Providers,
    #[value(skip)]
    Rent,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Level {
    Ok,
    /// It could not be looked at, or was not to be.
    Skipped,
    /// It works, but perhaps not as it was meant to.
    Warning,
    Problem,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Finding {
    pub level: Level,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(message: impl Into<String>) -> Self {
        Self { level: Level::Ok, message: message.into(), remedy: None }
    }

    pub fn skipped(message: impl Into<String>) -> Self {
        Self { level: Level::Skipped, ..Self::ok(message) }
    }

    pub fn warning(message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Warning, ..Self::problem(message, remedy) }
    }

    pub fn problem(message: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Problem, message: message.into(), remedy: Some(remedy.into()) }
    }
}

/// A check that has found nothing says what it has seen.
pub fn or_ok(findings: Vec<Finding>, seen: impl Into<String>) -> Vec<Finding> {
    if findings.is_empty() { vec![Finding::ok(seen)] } else { findings }
}

pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Text is printed as it is found, and JSON at the end.
pub struct Findings {
    format: Format,
    left_out: Vec<Topic>,
    all: Vec<(Topic, Finding)>,
}

impl Findings {
    pub fn new(format: Format, left_out: Vec<Topic>) -> Self {
        Self { format, left_out, all: Vec::new() }
    }

    /// Runs a check, unless it is left out. One that may not look, or gets no answer, is skipped aloud.
    pub async fn run(
        &mut self,
        topic: Topic,
        check: impl Future<Output = anyhow::Result<Vec<Finding>>>,
    ) -> anyhow::Result<()> {
        let found = match self.left_out.contains(&topic) {
            true => vec![Finding::skipped("It was left out with --skip.")],
            false => check.await.unwrap_or_else(|error| vec![Finding::skipped(format!("This check {error:#}."))]),
        };
        found.into_iter().try_for_each(|finding| self.add(topic, finding))
    }

    pub fn add(&mut self, topic: Topic, finding: Finding) -> anyhow::Result<()> {
        if self.format == Format::Text {
            let [level, name] = [json!(finding.level), json!(topic)].map(|word| word.as_str().map(String::from));
            let (level, name) = (level.unwrap_or_default(), name.unwrap_or_default());
            let level = if finding.level == Level::Problem { level.to_uppercase() } else { level };
            let remedy = finding.remedy.as_ref().map(|remedy| format!("{:21}{}\n", "", plain(remedy)));
            print(&format!("{level:9}{name:12}{}\n{}", plain(&finding.message), remedy.unwrap_or_default()))?;
        }
        self.all.push((topic, finding));
        Ok(())
    }

    pub fn count(&self, level: Level) -> usize {
        self.all.iter().filter(|(_, finding)| finding.level == level).count()
    }

    /// `rented` is what a rented VM has shown.
    pub fn finish(&self, rented: Option<impl Serialize>) -> anyhow::Result<()> {
        let [problems, warnings, skipped] = [Level::Problem, Level::Warning, Level::Skipped].map(|it| self.count(it));
        if self.format == Format::Text {
            let (problems, warnings) = (counted(problems, "problem"), counted(warnings, "warning"));
            return print(&format!("\n{problems}, {warnings}, {skipped} skipped.\n"));
        }
        let with_topic = |(topic, finding): &(Topic, Finding)| {
            let mut finding = json!(finding);
            finding["check"] = json!(topic);
            finding
        };
        let findings: Vec<_> = self.all.iter().map(with_topic).collect();
        let all = json!({"problems": problems, "warnings": warnings, "skipped": skipped, "findings": findings, "rented": rented});
        print(&format!("{all:#}\n"))
    }
}
