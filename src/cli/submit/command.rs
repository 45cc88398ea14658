//! A command as the user typed it, in the form that makes the kubelet pass it on unchanged.

use anyhow::ensure;

use super::shell;
use crate::api::tasks::{INDEX_VARIABLE, ITEM_VARIABLE, literal};
use crate::cli::output::note;

const PLACEHOLDER: &str = "{}";
/// Of all variables, the kubelet will expand only the task's number in this.
pub fn unexpanded(text: &str) -> String {
    let index = format!("$({INDEX_VARIABLE})");
    literal(text).replace(&literal(&index), &index)
}

/// As `xargs` does, it puts the item in place of `{}`, or last if the command does not mention it.
pub fn for_the_kubelet(words: &[String], has_items: bool) -> anyhow::Result<Vec<String>> {
    let (item, scripts) = (format!("$({ITEM_VARIABLE})"), shell::scripts(words));
    ensure!(
        !(has_items && scripts.iter().any(|at| words[*at].contains(PLACEHOLDER) || words[*at].contains(&item))),
        "the shell would run an item as code; in its script, write \"${ITEM_VARIABLE}\" instead"
    );
    let is_numbered = |word: &&String| (1..10).any(|digit| word.replace("${", "").contains(&format!("{{{digit}}}")));
    if let Some(word) = words.iter().find(is_numbered) {
        note(&format!(
            "{word:?} is passed on as it is; to fill in columns, give --table and name them, as in {{rate}}"
        ));
    }
    let escaped = |word: &String| {
        let word = unexpanded(word);
        if has_items { word.replace(&literal(&item), &item).replace(PLACEHOLDER, &item) } else { word }
    };
    let mut command: Vec<String> = words.iter().map(escaped).collect();
    if has_items && !words.is_empty() && !command.iter().any(|word| word.contains(ITEM_VARIABLE)) {
        command.push(item);
    }
    Ok(command)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(words: &[&str], has_items: bool) -> Result<String, String> {
        let words: Vec<String> = words.iter().map(ToString::to_string).collect();
        for_the_kubelet(&words, has_items).map(|words| words.join("|")).map_err(|error| error.to_string())
    }

    #[test]
    fn the_item_takes_the_place_of_braces_or_comes_last_and_never_enters_a_script() {
        for (words, expected) in [
            (&["gzip", "-9"][..], "gzip|-9|$(TASK_ITEM)"),
            (
                &["cp", "{}", "out/{}.$(JOB_COMPLETION_INDEX)"],
                "cp|$(TASK_ITEM)|out/$(TASK_ITEM).$(JOB_COMPLETION_INDEX)",
            ),
            (&["sh", "-c", "wc \"$TASK_ITEM\" $$ $(date)"], "sh|-c|wc \"$$TASK_ITEM\" $$$$ $$(date)"),
            (&["sh", "-c", "wc \"$1\"", "-", "{}"], "sh|-c|wc \"$$1\"|-|$(TASK_ITEM)"),
        ] {
            assert_eq!(of(words, true).as_deref(), Ok(expected));
        }
        assert_eq!(of(&["sh", "-c", "echo {}"], false).as_deref(), Ok("sh|-c|echo {}"));
        for words in [&["/bin/sh", "-ec", "wc {}"][..], &["env", "bash", "-c", "--", "wc $(TASK_ITEM)"]] {
            assert!(of(words, true).is_err_and(|error| error.contains("$TASK_ITEM")), "{words:?}");
        }
    }
}
