//! A job's groups of tasks.

use std::sync::Arc;

use k8s_openapi::api::core::v1::EnvVar;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::compact::Compact;
use super::indexes::{self, Numbering};
use super::{Invalid, positive_duration};
use crate::policy::Groups;

pub const MOST_GROUPS: usize = 10_000;
pub const MOST_TASKS: u32 = 1_000_000;
pub const INDEX_VARIABLE: &str = "JOB_COMPLETION_INDEX";
pub const ITEM_VARIABLE: &str = "TASK_ITEM";
/// Linux allows a variable 128 KiB.
const LONGEST_ITEM_KIB: usize = 64;
/// etcd holds 1.5 MiB, and the status needs the rest.
pub const LARGEST_LISTS: usize = 1 << 20;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Tasks {
    /// How many tasks the group has. Leave it out if there are items.
    #[serde(default = "one")]
    pub count: u32,
    /// One task for each, which finds its text exactly as written in the first container's TASK_ITEM. A job's items may
    /// take 1 MiB together.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub items: Option<Arc<[String]>>,
    /// The tasks' numbers, such as 3,7-9, if they do not just follow those of the group before. They must rise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub indexes: Option<String>,
    /// An estimate of one task's run time on a core of speed 1, such as 90s or 1h30m, or a time limit that it stays
    /// under. It is corrected by what is measured, and may be left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub runtime: Option<String>,
    /// Replaces the first container's args.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub args: Option<Vec<String>>,
    /// Added to the first container's environment.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<EnvVar>>")]
    pub env: Option<Compact>,
}

fn one() -> u32 {
    1
}

/// The kubelet turns `$$` into `$`, and would otherwise expand `$(NAME)`.
pub fn literal(text: &str) -> String {
    text.replace('$', "$$")
}

impl Tasks {
    pub fn counting(count: u32, runtime: Option<String>) -> Self {
        Self { count, items: None, indexes: None, runtime, args: None, env: None }
    }

    pub fn size(&self) -> u32 {
        self.items.as_ref().map_or(self.count, |items| items.len() as u32)
    }

    pub fn items(&self) -> &[String] {
        self.items.as_deref().unwrap_or_default()
    }

    /// What its `args` and `env` add to each pod.
    pub fn override_bytes(&self) -> usize {
        self.env.as_ref().map_or(2, |env| env.text().len())
            + self.args.iter().flatten().map(|arg| arg.len() + 3).sum::<usize>()
    }

    /// What its items and indexes take as the API server stores them, which escapes more than it must.
    pub fn list_bytes(&self) -> usize {
        let stored = |byte: u8| match byte {
            b'"' | b'\\' => 2,
            b'<' | b'>' | b'&' | ..b' ' => 6,
            _ => 1,
        };
        let items: usize = self.items().iter().map(|item| 3 + item.bytes().map(stored).sum::<usize>()).sum();
        items + self.indexes.as_ref().map_or(0, String::len)
    }

    fn check(&self, field: &str, numbering: &mut Numbering) -> Result<(), Invalid> {
        let unless = |holds: bool, name: &str, problem: &str| {
            if holds { Ok(()) } else { Err(Invalid::new(format!("{field}.{name}"), problem)) }
        };
        unless(self.env.as_ref().is_none_or(|env| env.text().starts_with('[')), "env", "must be a list")?;
        unless(self.count == 1 || self.count == self.size(), "count", "differs from its items; leave it out")?;
        for (at, item) in self.items().iter().enumerate() {
            let problem = match item.len() {
                _ if item.contains('\0') => "has a NUL character, which no variable can hold".into(),
                length if length > LONGEST_ITEM_KIB << 10 => format!("is longer than {LONGEST_ITEM_KIB} KiB"),
                _ => continue,
            };
            return Err(Invalid::new(format!("{field}.items[{at}]"), problem));
        }
        let Some(text) = &self.indexes else {
            numbering.add(numbering.next()..numbering.next() + self.size());
            return Ok(());
        };
        let ranges = indexes::parse(text, MOST_TASKS).unwrap_or_default();
        let rise = ranges.first().is_some_and(|first| first.start >= numbering.next());
        unless(rise, "indexes", "must be like 3,7-9: above those of earlier groups, rising, and below 1000000")?;
        let listed: usize = ranges.iter().map(ExactSizeIterator::len).sum();
        unless(listed == self.size() as usize, "indexes", &format!("lists {listed} tasks of {}", self.size()))?;
        ranges.into_iter().for_each(|numbers| numbering.add(numbers));
        Ok(())
    }
}

pub fn check(all: &[Tasks]) -> Result<(Groups, Numbering), Invalid> {
    Invalid::unless((1..=MOST_GROUPS).contains(&all.len()), "spec.tasks", "must have from 1 to 10000 groups")?;
    let tasks: u64 = all.iter().map(|tasks| u64::from(tasks.size())).sum();
    Invalid::unless(tasks <= MOST_TASKS.into(), "spec.tasks", "may have at most 1000000 tasks; split the job")?;
    let has_room = all.iter().map(Tasks::list_bytes).sum::<usize>() <= LARGEST_LISTS;
    Invalid::unless(has_room, "spec.tasks", "may have at most 1 MiB of items and indexes; split the job")?;
    let (mut groups, mut numbering) = (Vec::new(), Numbering::default());
    for (at, tasks) in all.iter().enumerate() {
        let field = format!("spec.tasks[{at}]");
        tasks.check(&field, &mut numbering)?;
        let runtime = tasks.runtime.as_ref().map(|text| positive_duration(&format!("{field}.runtime"), text));
        groups.push((tasks.size(), runtime.transpose()?));
    }
    Ok((Groups::new(groups.into_iter()), numbering))
}

/// An added group cannot be taken out again, so one that is faulty must not spoil a job that has begun. This drops it and
/// those after it, and returns the fault.
pub fn drop_faulty(all: &mut Vec<Tasks>) -> Option<Invalid> {
    let fault = check(all).err()?;
    let sound = Vec::from_iter(1..all.len()).partition_point(|count| check(&all[..*count]).is_ok());
    (sound > 0).then(|| {
        all.truncate(sound);
        fault
    })
}
