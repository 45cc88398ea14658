//! Failed tasks by cause, in bounded space.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::failure_policy::Fault;

const MOST_CAUSES: usize = 10;
const VARIOUS: &str = "(various)";
const MOST_EXAMPLES: usize = 5;
const LONGEST_WORDS: usize = 400;
const LONGEST_ITEM: usize = 200;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct FailureGroup {
    /// Such as Error, OOMKilled or DeadlineExceeded. Past ten causes, the rest are Other.
    pub reason: String,
    /// Of the container that failed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exit_code: Option<i32>,
    /// How many tasks failed like this. For a Job with no backoffLimitPerIndex, how many pods.
    pub count: u32,
    /// The end of the first one's termination message, or of its log. Those of the others are alike.
    pub last_words: String,
    /// The numbers of the first five.
    pub indexes: Vec<u32>,
    /// Their items, cut short if they are long.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub items: Vec<String>,
}

/// Last words that differ only in numbers, or in the task's item, tell of the same fault.
fn gist(words: &str, item: Option<&str>) -> String {
    let line = words.lines().next_back().unwrap_or_default();
    let line = item.filter(|item| item.len() > 2).map_or(line.to_owned(), |item| line.replace(item, ""));
    line.chars().filter(|c| !c.is_ascii_digit()).collect()
}

pub fn add(groups: &mut Vec<FailureGroup>, fault: &Fault, index: u32, item: Option<&str>) {
    let (words, item) = (fault.last_words.trim(), item.map(|item| &item[..item.floor_char_boundary(LONGEST_ITEM)]));
    let words = &words[words.ceil_char_boundary(words.len().saturating_sub(LONGEST_WORDS))..];
    let own = (&fault.reason[..fault.reason.floor_char_boundary(64)], fault.exit_codes.first().map(|(_, code)| *code));
    let find = |(cause, words, item): (_, &str, _)| {
        groups.iter().position(|group| {
            let first = group.items.first().map(String::as_str).filter(|_| words != VARIOUS);
            (group.reason.as_str(), group.exit_code) == cause
                && (group.last_words == words || gist(&group.last_words, first) == gist(words, item))
        })
    };
    // Once there is no room for more groups, one is kept for the rest of each cause that has some, and one for all others.
    let is_known = groups.iter().any(|group| (group.reason.as_str(), group.exit_code) == own);
    let key = match () {
        () if groups.len() < MOST_CAUSES || find((own, words, item)).is_some() => (own, words, item),
        () if is_known => (own, VARIOUS, None),
        () => (("Other", None), VARIOUS, None),
    };
    let at = find(key).unwrap_or_else(|| {
        let ((reason, exit_code), words, _) = key;
        groups.push(FailureGroup {
            reason: reason.into(),
            exit_code,
            last_words: words.into(),
            ..FailureGroup::default()
        });
        groups.len() - 1
    });
    let group = &mut groups[at];
    group.count = group.count.saturating_add(1);
    if group.indexes.len() < MOST_EXAMPLES && !group.indexes.contains(&index) {
        group.indexes.push(index);
        group.items.extend(item.map(String::from));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn last_words_split_a_cause_unless_only_a_number_or_the_item_differs() {
        let mut groups = Vec::new();
        let alike = [
            ("cannot read a.tif at 10:01", "a.tif"),
            ("disk full", "b.tif"),
            ("noise\ncannot read c.tif at 9:59", "c.tif"),
        ];
        let unlike = (1..40).map(|length| ("x".repeat(length), "d.tif"));
        for (index, (last_words, item)) in
            (0..).zip(alike.map(|(words, item)| (words.into(), item)).into_iter().chain(unlike))
        {
            add(&mut groups, &Fault { reason: "Error".into(), last_words, ..Fault::default() }, index, Some(item));
        }
        assert_eq!((&groups[0].indexes[..], &groups[1].indexes[..]), (&[0, 2][..], &[1][..]));
        assert_eq!(
            (groups.len(), &*groups[10].reason, &*groups[10].last_words, groups[10].count),
            (11, "Error", VARIOUS, 31)
        );
    }

    #[test]
    fn any_number_of_causes_takes_bounded_space_and_all_are_counted() {
        let (mut groups, long) = (Vec::new(), "é".repeat(4000));
        for index in 0..5000 {
            let exit_codes = vec![("task".into(), index as i32 % 255 + 1)];
            let fault =
                Fault { reason: "Error".into(), exit_codes, last_words: format!("{long}!\n"), ..Fault::default() };
            add(&mut groups, &fault, index, Some(&long));
        }
        assert_eq!((groups.len(), groups.iter().map(|group| group.count).sum::<u32>()), (11, 5000));
        assert_eq!((groups[1].exit_code, &groups[1].indexes[..2]), (Some(2), &[1, 256][..]));
        assert!(groups[0].last_words.ends_with("é!") && serde_json::to_string(&groups).unwrap().len() < 20_000);
    }
}
