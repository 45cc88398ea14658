//! `burstline cost`: sums of the ledger, or of the jobs beside it.

mod charges;
mod savings;

use std::collections::BTreeMap;

use anyhow::ensure;
use clap::Args;
use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use kube::Client;
use serde_json::{Value, json};

use super::budgets;
use super::connection::{self, Connection};
use super::ledger::Home;
use super::output::{ListFormat, Table, csv_of, note, price, print};
use crate::api::label_selector::Selector;
use crate::api::money;
use crate::controller::ledger::Ledger;
use crate::controller::savings::Used;
use charges::Charge;
use savings::Lines;

/// No job or label can have these names.
const NO_JOB: &str = "(no known job)";
const NO_LABEL: &str = "(none)";
/// Less than this is the rounding of sums.
const NOISE: f64 = 1e-6;

#[derive(Args)]
pub struct Cost {
    /// What to sum by; namespace, vm-type and month need the right to read the controller's ledger
    #[arg(long, value_name = "KEY", default_value = "job", value_parser = ByParser)]
    by: By,
    /// Spend in all namespaces
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Only this month (UTC), such as 2030-01; not with --by budget
    #[arg(long, value_name = "YYYY-MM", value_parser = month)]
    month: Option<String>,
    /// Only jobs with these labels, such as project=atlas; not with --by budget
    #[arg(short = 'l', long, value_name = "SELECTOR")]
    selector: Option<Selector>,
    /// Add core-hours, deadlines kept and missed, and a model's estimate of renting at once; not with --by budget or vm-type
    #[arg(long)]
    savings: bool,
    /// Where the controller keeps its ledger; by default, where its Lease is
    #[arg(long, value_name = "NAME", value_parser = connection::name)]
    controller_namespace: Option<String>,
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: ListFormat,
}

#[derive(Clone, PartialEq)]
enum By {
    Job,
    Namespace,
    VmType,
    Month,
    Budget,
    Label(String),
}

const KEYS: [(&str, By); 5] = [
    ("job", By::Job),
    ("namespace", By::Namespace),
    ("vm-type", By::VmType),
    ("month", By::Month),
    ("budget", By::Budget),
];

/// A plain function could not tell the help and the shells' completions its values.
#[derive(Clone)]
struct ByParser;

impl TypedValueParser for ByParser {
    type Value = By;

    fn parse_ref(
        &self,
        command: &clap::Command,
        arg: Option<&clap::Arg>,
        value: &std::ffi::OsStr,
    ) -> Result<By, clap::Error> {
        let parse = |text: String| match text.strip_prefix("label=").filter(|key| !key.is_empty()) {
            Some(key) => Ok(By::Label(key.into())),
            None => KEYS
                .into_iter()
                .find(|(name, _)| *name == text)
                .map(|(_, by)| by)
                .ok_or("must be job, namespace, vm-type, month, budget or label=KEY"),
        };
        StringValueParser::new().try_map(parse).parse_ref(command, arg, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(KEYS.into_iter().map(|(name, _)| name).chain(["label=KEY"]).map(PossibleValue::new)))
    }
}

fn month(text: &str) -> Result<String, String> {
    format!("{text}-01")
        .parse::<jiff::civil::Date>()
        .map(|date| date.strftime("%Y-%m").to_string())
        .map_err(|_| "must be a month such as 2030-01".into())
}

/// A job that lacks the label has no value.
type Sums = BTreeMap<Vec<Option<String>>, f64>;

impl Cost {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        let is_by_budget = self.by == By::Budget;
        ensure!(
            !is_by_budget || self.month.is_none(),
            "a budget shows only this month; use --by namespace for an earlier one"
        );
        ensure!(!is_by_budget || self.selector.is_none(), "a budget covers whole namespaces, so it takes no -l");
        ensure!(
            !(self.savings && matches!(self.by, By::Budget | By::VmType)),
            "savings are known by job, namespace, month or label"
        );
        let (client, namespace) = connection.open().await?;
        let namespace = (!self.all_namespaces).then_some(namespace.as_str());
        match self.by {
            _ if self.savings => self.show_savings(client, namespace).await,
            By::Budget => budgets::show(client, namespace, self.output).await,
            By::Namespace | By::VmType | By::Month if self.selector.is_none() => {
                let (ledger, mut sums) = (self.ledger(client).await?, Sums::new());
                for (month, spender, vm_type, amount) in self.totals(&ledger, namespace) {
                    let key =
                        [(By::Namespace, spender), (By::VmType, vm_type)].into_iter().find(|(by, _)| *by == self.by);
                    *sums.entry(vec![Some(key.map_or(month, |(_, key)| key).to_owned())]).or_default() += amount;
                }
                self.print(&sums, None)
            }
            _ => self.show_jobs(client, namespace).await,
        }
    }

    async fn ledger(&self, client: Client) -> anyhow::Result<Ledger> {
        Home::find(client, self.controller_namespace.clone()).await.ledger().await
    }

    fn totals<'a>(
        &self,
        ledger: &'a Ledger,
        namespace: Option<&str>,
    ) -> impl Iterator<Item = (&'a str, &'a str, &'a str, f64)> {
        ledger.totals().filter(move |(month, spender, ..)| self.is_wanted(month, spender, namespace))
    }

    fn is_wanted(&self, month: &str, spender: &str, namespace: Option<&str>) -> bool {
        namespace.is_none_or(|name| name == spender) && self.month.as_ref().is_none_or(|wanted| wanted == month)
    }

    /// What is summed by, as fields and as headers.
    fn keys(&self) -> (&'static [&'static str], Vec<String>) {
        let (fields, headers): (&[&str], &[&str]) = match &self.by {
            By::Job | By::Budget => (&["namespace", "job"], &["NAMESPACE", "JOB"]),
            By::Namespace => (&["namespace"], &["NAMESPACE"]),
            By::VmType => (&["vmType"], &["VM TYPE"]),
            By::Month => (&["month"], &["MONTH"]),
            By::Label(key) => (&["label"], &[key]),
        };
        (fields, headers.iter().map(|header| header.to_uppercase()).collect())
    }

    /// There is none if the charge's month or type is not known.
    fn key_of(&self, charge: &Charge) -> Option<Vec<Option<String>>> {
        let one = |value: &str| vec![Some(value.to_owned())];
        match &self.by {
            By::Label(key) => Some(vec![charge.labels.get(key).cloned()]),
            By::Namespace => Some(one(charge.namespace)),
            By::VmType => charge.vm_type.map(one),
            By::Month => charge.month.map(one),
            By::Job | By::Budget => Some([one(charge.namespace), one(charge.job)].concat()),
        }
    }

    fn needs_labels(&self) -> bool {
        self.selector.is_some() || matches!(self.by, By::Label(_))
    }

    async fn show_savings(&self, client: Client, namespace: Option<&str>) -> anyhow::Result<()> {
        let lines = match self.by {
            By::Namespace | By::Month if self.selector.is_none() => {
                self.savings_in(&self.ledger(client).await?, namespace)
            }
            _ => self.savings_of_jobs(&client, namespace).await?,
        };
        let (fields, headers) = self.keys();
        savings::show(&lines, fields, &headers, NO_LABEL, self.output)
    }

    fn savings_in(&self, ledger: &Ledger, namespace: Option<&str>) -> Lines {
        let first = ledger.savings().totals().next().map(|(month, ..)| month);
        let (mut lines, mut earlier) = (Lines::new(), 0.0);
        let mut add = |month: &str, spender: &str, used, cost| {
            let key = if self.by == By::Month { month } else { spender };
            lines.entry(vec![Some(key.into())]).or_default().add(used, cost);
        };
        for (month, spender, _, cost) in self.totals(ledger, namespace) {
            match first.is_some_and(|first| month >= first) {
                true => add(month, spender, Used::default(), cost),
                false => earlier += cost,
            }
        }
        let wanted = ledger.savings().totals().filter(|(month, spender, _)| self.is_wanted(month, spender, namespace));
        wanted.for_each(|(month, spender, used)| add(month, spender, used, 0.0));
        if earlier > NOISE {
            note(&format!("{} of rent is left out, from months before any job's usage was counted", price(earlier)));
        }
        lines
    }

    async fn savings_of_jobs(&self, client: &Client, namespace: Option<&str>) -> anyhow::Result<Lines> {
        let mut lines = Lines::new();
        let take = |charge: Charge| {
            let is_wanted = (self.month.is_none() || self.month.as_deref() == charge.month)
                && self.selector.as_ref().is_none_or(|selector| selector.matches(charge.labels));
            if let Some(key) = self.key_of(&charge).filter(|_| is_wanted) {
                lines.entry(key).or_default().add(charge.used.unwrap_or_default(), charge.cost);
            }
        };
        if let Some(cause) =
            charges::read(client, namespace, self.month.as_deref(), self.needs_labels(), true, take).await?
        {
            note(&format!("deleted jobs are left out, but --by namespace has them: {cause}"));
        }
        Ok(lines)
    }

    async fn show_jobs(&self, client: Client, namespace: Option<&str>) -> anyhow::Result<()> {
        let (mut sums, mut known) = (Sums::new(), 0.0);
        let take = |charge: Charge| {
            let is_in_month = self.month.is_none() || self.month.as_deref() == charge.month;
            if let Some(key) = self.key_of(&charge).filter(|_| is_in_month) {
                known += charge.cost;
                if self.selector.as_ref().is_none_or(|selector| selector.matches(charge.labels)) {
                    *sums.entry(key).or_default() += charge.cost;
                }
            }
        };
        let no_rows =
            charges::read(&client, namespace, self.month.as_deref(), self.needs_labels(), false, take).await?;
        // It is read last, so that it has all that the jobs had.
        let rest = self
            .ledger(client)
            .await
            .map(|it| self.totals(&it, namespace).map(|(.., amount)| amount).sum::<f64>() - known);
        self.print(&sums, rest.as_ref().ok().map(|rest| if *rest > NOISE { money(*rest) } else { 0.0 }))?;
        match (&rest, no_rows) {
            (Err(error), Some(_)) => note(&format!("deleted jobs are left out, and their sum is not known: {error:#}")),
            (Err(error), None) => note(&format!("rent that belongs to no known job is left out: {error:#}")),
            (Ok(rest), _) if *rest < -NOISE => {
                note(&format!("the ledger has {} less than the jobs; it may be about to catch up", price(-rest)))
            }
            (Ok(rest), Some(cause)) if *rest > NOISE => note(&format!("deleted jobs are not known: {cause}")),
            _ => {}
        }
        if let Some(rest) = rest.ok().filter(|rest| *rest > NOISE && self.selector.is_some()) {
            note(&format!("{} more belongs to no known job, so it has no labels to select by", price(rest)));
        }
        Ok(())
    }

    /// `rest` is what the ledger has beyond all known jobs.
    fn print(&self, sums: &Sums, rest: Option<f64>) -> anyhow::Result<()> {
        let (keys, names) = self.keys();
        let (fields, headers) =
            (&[keys, &["cost"]].concat(), &Vec::from_iter(names.iter().map(String::as_str).chain(["COST"])));
        let item = |(values, cost): (&Vec<Option<String>>, &f64)| -> Value {
            let values = values.iter().map(|value| json!(value)).chain([json!(money(*cost))]);
            Value::from_iter(fields.iter().copied().zip(values))
        };
        let total = money(sums.values().sum());
        if self.output == ListFormat::Json {
            let mut answer = json!({"total": total, "items": Vec::from_iter(sums.iter().map(item))});
            rest.into_iter().for_each(|rest| answer["unattributed"] = rest.into());
            return print(&format!("{answer:#}\n"));
        }
        let named =
            |values: &[Option<String>]| Vec::from_iter(values.iter().map(|it| it.clone().or(Some(NO_LABEL.into()))));
        let mut lines = Vec::from_iter(sums.iter().map(|(values, cost)| (named(values), *cost)));
        let rest = rest.filter(|rest| *rest > 0.0 && self.selector.is_none());
        lines.extend(rest.map(|rest| ([vec![None; fields.len() - 2], vec![Some(NO_JOB.into())]].concat(), rest)));
        if self.output == ListFormat::Csv {
            return print(&csv_of(
                fields,
                &Vec::from_iter(lines.iter().map(|(values, cost)| item((values, cost)))),
                true,
            )?);
        }
        let mut table = Table::new(headers);
        for (values, cost) in lines {
            table.push(values.into_iter().map(Option::unwrap_or_default).chain([price(cost)]).collect());
        }
        print(&format!("{table}\nTotal: {}\n", price(total + rest.unwrap_or(0.0))))
    }
}
