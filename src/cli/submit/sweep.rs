//! `submit --table`: a task for each row, whose cells take the place of `{name}` in the command.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};

use super::command::unexpanded;
use super::shell;
use crate::api::tasks::{LARGEST_LISTS, MOST_GROUPS, literal};
use crate::cli::input::{label, read};
use crate::cli::output::note;
use crate::trace::{self, Sheet, TraceError};

const LARGEST: u64 = 8 << 20;
const WAY_ROUND: &str = "split the table, and submit each part";

enum Piece<'a> {
    Text(&'a str),
    /// This stood between braces.
    Braced(&'a str),
}

/// `{{name}}` is the text `{name}`, and in a script `${name}` is the shell's.
fn pieces(mut word: &str, is_script: bool) -> Vec<Piece<'_>> {
    let mut pieces = Vec::new();
    while let Some(close) = word.find('}') {
        let (before, mut after) = word.split_at(close + 1);
        match before.rfind('{').map(|open| (&word[..open], &word[open + 1..close])) {
            Some((text, name)) if text.ends_with('{') && after.starts_with('}') && is_a_name(name) => {
                pieces.extend([Piece::Text(text), Piece::Text(name), Piece::Text("}")]);
                after = &after[1..];
            }
            Some((text, name)) if !(is_script && text.ends_with('$')) => {
                pieces.extend([Piece::Text(text), Piece::Braced(name)])
            }
            _ => pieces.push(Piece::Text(before)),
        }
        word = after;
    }
    pieces.push(Piece::Text(word));
    pieces
}

/// Other text in braces, such as a program for awk or some JSON, is left alone unless it is a column's name.
fn is_a_name(text: &str) -> bool {
    text.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
}

enum Part {
    Text(String),
    Column(usize),
}

fn parts_of(pieces: &[Piece], sheet: &Sheet) -> anyhow::Result<Vec<Part>> {
    let part = |piece: &Piece| match *piece {
        Piece::Text(text) => Ok(Part::Text(unexpanded(text))),
        Piece::Braced(name) => match sheet.columns_named(name)[..] {
            [column] => Ok(Part::Column(column)),
            [] if !is_a_name(name) => Ok(Part::Text(unexpanded(&format!("{{{name}}}")))),
            [] => bail!("has no column for {{{name}}}; its columns are {}", Vec::from_iter(sheet.names()).join(", ")),
            _ => bail!("has several columns for {{{name}}}; rename one"),
        },
    };
    pieces.iter().map(part).collect()
}

/// It gives a group for each row, whose `args` are all of the command but its first word.
pub fn read_groups(path: &Path, words: &[String]) -> anyhow::Result<Vec<Value>> {
    let text = read(path, LARGEST).and_then(trace::decode).map_err(anyhow::Error::from);
    text.and_then(|text| groups(&text, words)).with_context(|| label(path))
}

fn groups(text: &str, words: &[String]) -> anyhow::Result<Vec<Value>> {
    let scripts = shell::scripts(words);
    let pieces = Vec::from_iter(words.iter().enumerate().map(|(at, word)| pieces(word, scripts.contains(&at))));
    let names =
        pieces.iter().flatten().filter_map(|piece| if let Piece::Braced(name) = piece { Some(*name) } else { None });
    let sheet = Sheet::with_names(text, &Vec::from_iter(names)).context("is empty")?;
    let parts = pieces.iter().map(|pieces| parts_of(pieces, &sheet)).collect::<anyhow::Result<Vec<_>>>()?;
    let columns_in = |word: &[Part]| {
        Vec::from_iter(word.iter().filter_map(|it| if let Part::Column(at) = it { Some(*at) } else { None }))
    };
    let is_code = scripts.iter().chain(&[0]).any(|at| parts.get(*at).is_some_and(|word| !columns_in(word).is_empty()));
    ensure!(
        !is_code,
        "a cell would run as code; give it to a script as an argument, as in: sh -c 'train \"$1\"' - {{name}}"
    );
    let mut used = Vec::from_iter(parts.iter().flat_map(|word| columns_in(word)));
    used.sort_unstable();
    used.dedup();
    let names = Vec::from_iter(sheet.names());
    ensure!(!used.is_empty(), "the command uses none of its columns; put one of {} in braces", names.join(", "));

    let (mut groups, mut bytes, mut padded) = (Vec::new(), 0, None);
    sheet.each_row(text, |line, row| {
        let refuse = |cause: String| TraceError::Line(line, cause);
        sheet.check(row).map_err(refuse)?;
        let cell = |column: usize| sheet.as_written(row, column).unwrap_or_default();
        if let Some(column) = used.iter().find(|column| sheet.as_written(row, **column).is_none()) {
            return Err(refuse(format!("has no cell under {}", names[*column])));
        }
        padded = padded.or(used.iter().any(|column| cell(*column) != cell(*column).trim()).then_some(line));
        let fill = |part: &Part| match part {
            Part::Text(text) => text.clone(),
            Part::Column(column) => literal(cell(*column)),
        };
        let args = Vec::from_iter(parts.iter().skip(1).map(|word| String::from_iter(word.iter().map(fill))));
        let item = Vec::from_iter(used.iter().map(|column| format!("{}={}", names[*column], cell(*column)))).join(" ");
        groups.push(json!({"items": [item], "args": args}));
        // The API server adds a count, and the command a run time.
        bytes += groups.last().map_or(0, |group| group.to_string().len() + 30);
        if groups.len() > MOST_GROUPS || bytes > LARGEST_LISTS {
            return Err(refuse(format!("one job holds {MOST_GROUPS} rows, and 1 MiB of their commands; {WAY_ROUND}")));
        }
        Ok(())
    })?;
    ensure!(!groups.is_empty(), "has no row under its header");
    padded.into_iter().for_each(|line| note(&format!("line {line} has a cell with a space at its end, which is kept")));
    Ok(groups)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(table: &str, command: &[&str]) -> Result<Vec<String>, String> {
        let words = Vec::from_iter(command.iter().map(ToString::to_string));
        let args = |group: &Value| {
            Vec::from_iter(group["args"].as_array().unwrap().iter().map(|arg| arg.as_str().unwrap())).join("|")
        };
        groups(table, &words).map(|groups| groups.iter().map(args).collect()).map_err(|error| error.to_string())
    }

    #[test]
    fn a_table_as_people_save_it_gives_the_same_tasks() {
        for table in [
            "rate,model\n0.10,$(HOME); x\n1e-3,{rate}\n",
            "My sweep\n\nRate;Model;note\n0.10;\"$(HOME); x\";\n;;\n1e-3;{rate};a,b\n\n",
            "sep=,\nrate, model\n0.10, $(HOME); x\n1e-3, \"{rate}\"",
            "model\nmodel\trate\n$(HOME); x\t0.10\nmodel\trate\n{rate}\t1e-3\n",
        ] {
            let tasks = of(table, &["train", "--rate={rate}", "{model}"]);
            assert_eq!(tasks, Ok(vec!["--rate=0.10|$$(HOME); x".into(), "--rate=1e-3|{rate}".into()]), "{table}");
        }
    }

    #[test]
    fn braces_that_name_no_column_are_text_only_where_they_cannot_be_a_slip() {
        let command = ["sh", "-c", "awk '{print $1}' \"${1}\"", "{{n}}", r#"{"a":{"b":{n}}}"#, "{the size}"];
        assert_eq!(
            of("n,the size\n7, 8\n", &command),
            Ok(vec![r#"-c|awk '{print $$1}' "$${1}"|{n}|{"a":{"b":7}}| 8"#.into()])
        );
        for (table, command, words) in [
            ("Title\nrate,model\n1,2", &["train", "{rat}"][..], "no column for {rat}; its columns are rate, model"),
            ("rate\n1", &["train", "{}"], "no column for {}"),
            ("rate\n1", &["train"], "uses none"),
            ("rate\n1", &["sh", "-c", "train {rate}"], "as code"),
            ("rate\n1", &["{rate}"], "as code"),
            ("a,a\n1,2", &["train", "{a}"], "several columns"),
            ("a,b\n1,2\nTotal", &["train", "{b}"], "line 3: has no cell under b"),
            ("a,b\n1,2,3", &["train", "{b}"], "line 2: has 3 cells"),
            ("a,b\n", &["train", "{b}"], "no row"),
        ] {
            assert!(of(table, command).is_err_and(|error| error.contains(words)), "{:?}", of(table, command));
        }
    }
}
