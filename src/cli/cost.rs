use std::collections::BTreeMap;

use clap::{Args, ValueEnum};
use serde_json::json;

use super::connection::{self, Connection};
use super::ledger::Home;
use super::output::{Table, price, print};
use super::values::Format;
use super::{budgets, jobs};
use crate::api::money;

#[derive(Args)]
pub struct Cost {
    /// What to sum by; job and budget need no access to the controller's ledger, and job shows only jobs that still exist
    #[arg(long, value_enum, value_name = "KEY", default_value = "job")]
    by: By,
    /// Spend in all namespaces
    #[arg(short = 'A', long)]
    all_namespaces: bool,
    /// Only this month (UTC), such as 2030-01; not with --by job or budget
    #[arg(long, value_name = "YYYY-MM", value_parser = month)]
    month: Option<String>,
    /// Where the controller keeps its ledger; by default, where its Lease is
    #[arg(long, value_name = "NAME", value_parser = connection::name)]
    controller_namespace: Option<String>,
    /// The form of the output
    #[arg(short, long, value_enum, value_name = "FORMAT", default_value = "text")]
    output: Format,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum By {
    Job,
    Namespace,
    VmType,
    Month,
    Budget,
}

fn month(text: &str) -> Result<String, String> {
    format!("{text}-01")
        .parse::<jiff::civil::Date>()
        .map(|_| text.to_owned())
        .map_err(|_| "must be a month such as 2030-01".into())
}

impl Cost {
    pub async fn run(self, connection: &Connection) -> anyhow::Result<()> {
        anyhow::ensure!(
            self.by != By::Job || self.month.is_none(),
            "a job's cost is not kept by month; add --by namespace or --by vm-type"
        );
        anyhow::ensure!(
            self.by != By::Budget || self.month.is_none(),
            "a budget shows only this month; use --by namespace for an earlier one"
        );
        let (client, namespace) = connection.open().await?;
        let (keys, headers): (&[&str], &[&str]) = match self.by {
            By::Job => (&["namespace", "job"], &["NAMESPACE", "JOB", "COST"]),
            By::Namespace => (&["namespace"], &["NAMESPACE", "COST"]),
            By::VmType => (&["vmType"], &["VM TYPE", "COST"]),
            By::Month => (&["month"], &["MONTH", "COST"]),
            By::Budget => {
                return budgets::show(client, (!self.all_namespaces).then_some(&namespace), self.output).await;
            }
        };
        let mut sums: BTreeMap<Vec<String>, f64> = BTreeMap::new();
        if self.by == By::Job {
            for job in jobs::all(&client, (!self.all_namespaces).then_some(&namespace)).await? {
                *sums.entry(vec![job.namespace, job.name]).or_default() += job.status.cost;
            }
        } else {
            let ledger = Home::find(client, self.controller_namespace).await.ledger().await?;
            for (month, spender, vm_type, amount) in ledger.totals() {
                if (self.all_namespaces || spender == namespace)
                    && self.month.as_ref().is_none_or(|wanted| wanted == month)
                {
                    let key =
                        [(By::Namespace, spender), (By::VmType, vm_type)].into_iter().find(|(by, _)| *by == self.by);
                    *sums.entry(vec![key.map_or(month, |(_, key)| key).to_owned()]).or_default() += amount;
                }
            }
        }
        let total = money(sums.values().sum());
        if self.output == Format::Json {
            let item = |(values, cost): (&Vec<String>, &f64)| -> serde_json::Map<_, _> {
                keys.iter()
                    .zip(values)
                    .map(|(key, value)| ((*key).to_owned(), json!(value)))
                    .chain([("cost".into(), json!(money(*cost)))])
                    .collect()
            };
            return print(&format!(
                "{:#}\n",
                json!({"total": total, "items": sums.iter().map(item).collect::<Vec<_>>()})
            ));
        }
        let mut table = Table::new(headers);
        sums.into_iter().for_each(|(values, cost)| table.push(values.into_iter().chain([price(cost)]).collect()));
        print(&format!("{table}\nTotal: {}\n", price(total)))
    }
}
