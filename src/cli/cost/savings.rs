//! `burstline cost --savings`: what jobs used, and their rent beside the model's for renting at once.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::api::money;
use crate::cli::output::{ListFormat, Table, csv_of, price, print};
use crate::controller::savings::Used;

const FIELDS: [&str; 7] = [
    "ownCoreHours",
    "rentedCoreHours",
    "deadlinesKept",
    "deadlinesMissed",
    "cost",
    "modelledCostAtOnce",
    "modelledSaving",
];
const HEADERS: [&str; 7] =
    ["OWN CORE-H", "RENTED CORE-H", "KEPT", "MISSED", "COST", "AT ONCE (MODEL)", "SAVED (MODEL)"];

#[derive(Clone, Copy, Default)]
pub struct Line {
    used: Used,
    cost: f64,
}

/// By the values of what they are summed by.
pub type Lines = BTreeMap<Vec<Option<String>>, Line>;

impl Line {
    pub fn add(&mut self, used: Used, cost: f64) {
        self.used += used;
        self.cost += cost;
    }

    fn values(&self) -> [Value; 7] {
        let (Used { own_core_hours, rented_core_hours, kept, missed, rent_at_once, .. }, cost) =
            (self.used, money(self.cost));
        let saved = money(rent_at_once - cost) + 0.0;
        [
            json!(own_core_hours),
            json!(rented_core_hours),
            json!(kept),
            json!(missed),
            json!(cost),
            json!(rent_at_once),
            json!(saved),
        ]
    }

    fn cells(&self) -> [String; 7] {
        let Used { own_core_hours: own, rented_core_hours: rented, kept, missed, rent_at_once, .. } = self.used;
        let [cost, at_once, saved] = [self.cost, rent_at_once, rent_at_once - self.cost].map(|it| price(money(it)));
        [format!("{own:.2}"), format!("{rented:.2}"), kept.to_string(), missed.to_string(), cost, at_once, saved]
    }
}

/// `keys` and `headers` name what the lines are summed by. `absent` stands for a label that a job lacks.
pub fn show(lines: &Lines, keys: &[&str], headers: &[String], absent: &str, format: ListFormat) -> anyhow::Result<()> {
    let mut total = Line::default();
    lines.values().for_each(|line| total.add(line.used, line.cost));
    let fields = [keys, &FIELDS].concat();
    let item = |(values, line): (&Vec<Option<String>>, &Line)| {
        Value::from_iter(fields.iter().copied().zip(values.iter().map(|value| json!(value)).chain(line.values())))
    };
    let items = Vec::from_iter(lines.iter().map(item));
    print(&match format {
        ListFormat::Json => {
            format!(
                "{:#}\n",
                json!({"total": Value::from_iter(FIELDS.into_iter().zip(total.values())), "items": items})
            )
        }
        ListFormat::Csv => csv_of(&fields, &items, true)?,
        ListFormat::Text => {
            let mut table = Table::new(&Vec::from_iter(headers.iter().map(String::as_str).chain(HEADERS)));
            for (values, line) in lines {
                table
                    .push(values.iter().map(|it| it.as_deref().unwrap_or(absent).into()).chain(line.cells()).collect());
            }
            let [.., cost, at_once, saved] = total.cells();
            format!(
                "{table}\nTotal: {cost}. By a model, renting at once would have cost {at_once}, so {saved} was saved.\n"
            )
        }
    })
}
