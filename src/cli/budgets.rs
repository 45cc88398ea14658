//! `cost --by budget`: what each RentBudget has spent and has left, as its status says.

use k8s_openapi::api::core::v1::Namespace;
use kube::api::ListParams;
use kube::{Api, Client, ResourceExt};
use serde_json::json;

use super::connection::{ask, list};
use super::output::{ListFormat, Table, csv_of, note, or_dash, price, print};
use crate::api::Condition;
use crate::api::rent_budget::RentBudget;

/// Those that select the namespace, or all.
pub async fn show(client: Client, namespace: Option<&str>, format: ListFormat) -> anyhow::Result<()> {
    let mut budgets = list(&Api::<RentBudget>::all(client.clone()), &ListParams::default()).await?;
    if let Some(name) = namespace {
        match ask(&format!("get the namespace {name}"), Api::<Namespace>::all(client).get(name)).await {
            Ok(found) => budgets.retain(|budget| budget.terms().selects(found.labels())),
            Err(error) => note(&format!("{error}; showing every budget")),
        }
    }
    let mut table = Table::new(&["BUDGET", "MONTH", "PER MONTH", "SPENT", "HELD", "LEFT", "STATE"]);
    let mut items = Vec::new();
    for budget in &budgets {
        let (name, per_month, status) = (budget.name_any(), budget.spec.per_month, budget.status.as_ref());
        let ready = status.and_then(|status| Condition::find(&status.conditions, "Ready"));
        let state = ready.map_or("NotSeenYet", |ready| &ready.reason);
        let month = status.and_then(|status| status.month.clone());
        let figures = status.map_or([None; 3], |status| [status.spent, status.held, status.left].map(Some));
        let [spent, held, left] = figures;
        items.push(json!({
            "budget": name, "month": month, "perMonth": per_month, "spent": spent, "held": held, "left": left, "state": state,
        }));
        let figures = figures.map(|amount| or_dash(amount.map(price)));
        table.push([&[name, or_dash(month), price(per_month)][..], &figures, &[state.to_owned()]].concat());
    }
    print(&match format {
        ListFormat::Csv => csv_of(&["budget", "month", "perMonth", "spent", "held", "left", "state"], &items, true)?,
        ListFormat::Json => format!("{:#}\n", json!({"items": items})),
        ListFormat::Text if budgets.is_empty() => {
            format!("No RentBudget selects {}.\n", namespace.unwrap_or("any namespace"))
        }
        ListFormat::Text => table.to_string(),
    })
}
