//! Small changes to an input: to its bytes, to a number in it, or to a value if it is JSON.

use fastrand::Rng;
use serde_json::{Value, json};

const LONGEST: usize = 16 << 10;
/// These lie at the edges of the types that we read numbers into.
const NUMBERS: [&str; 18] = [
    "0",
    "-1",
    "1",
    "0.0000001",
    "255",
    "32768",
    "1000000",
    "2147483647",
    "-2147483648",
    "4294967294",
    "4294967295",
    "4294967296",
    "9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
    "1e18",
    "1e308",
    "-1e308",
];
/// Each means something to one of the parsers, or takes more than a byte.
const WORDS: [&str; 36] = [
    ",",
    ";",
    "\t",
    "\n",
    "\r",
    " ",
    "\"",
    "-",
    "+",
    ".",
    ":",
    "/",
    "=",
    "!",
    "(",
    ")",
    "{",
    "}",
    "[",
    "]",
    "#",
    "&a ",
    "*a",
    "\n---\n",
    "$(",
    "e",
    "d",
    "ms",
    "Ei",
    " in ",
    "NaN",
    "inf",
    "µ",
    "\u{feff}",
    "\u{1f980}",
    "\0",
];
const TEXTS: [&str; 8] =
    ["", "oops", "0s", "1ns", "36500d", "1970-01-01T00:00:00Z", "9999-12-30T00:00:00Z", "-009999-01-03T00:00:00Z"];

/// Pieces may be taken from `other`.
pub fn mutated(input: &[u8], other: &[u8], rng: &mut Rng) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for _ in 0..1 << rng.u32(..3) {
        match serde_json::from_slice::<Value>(&bytes).ok().filter(|_| rng.u32(..8) > 0) {
            Some(mut value) => {
                change_value(&mut value, rng);
                bytes = value.to_string().into_bytes();
            }
            None => change_bytes(&mut bytes, other, rng),
        }
    }
    bytes.truncate(LONGEST);
    bytes
}

fn pick<'a>(words: &[&'a str], rng: &mut Rng) -> &'a str {
    words[rng.usize(..words.len())]
}

fn change_bytes(bytes: &mut Vec<u8>, other: &[u8], rng: &mut Rng) {
    let piece = |of: &[u8], rng: &mut Rng| {
        let (start, most) = (rng.usize(..=of.len()), 1 << rng.u32(..7));
        start..of.len().min(start + rng.usize(..=most))
    };
    let here = piece(bytes, rng);
    let (range, new) = match rng.u32(..7) {
        0 => (here, Vec::new()),
        1 => (here.start..here.end.min(here.start + 1), vec![rng.u8(..)]),
        2 => (here.start..here.start, bytes[here].repeat(1 << rng.u32(..6))),
        3 => (here, other[piece(other, rng)].to_vec()),
        4 => (here.start..here.start, pick(&WORDS, rng).into()),
        _ => {
            let start = (here.start..bytes.len()).find(|at| bytes[*at].is_ascii_digit()).unwrap_or(here.start);
            let end = (start..bytes.len()).find(|at| !bytes[*at].is_ascii_digit()).unwrap_or(bytes.len());
            (start..end, pick(&NUMBERS, rng).into())
        }
    };
    bytes.splice(range, new);
}

/// Gives the JSON pointer of every value that is not null, and of the whole.
fn pointers(value: &Value, pointer: String, found: &mut Vec<String>) {
    let fields = value.as_object().into_iter().flatten().map(|(key, part)| (key.replace('/', "~1"), part));
    let items = value.as_array().into_iter().flatten().enumerate().map(|(at, part)| (at.to_string(), part));
    for (step, part) in fields.chain(items).filter(|(_, part)| !part.is_null()) {
        pointers(part, format!("{pointer}/{step}"), found);
    }
    found.push(pointer);
}

fn change_value(whole: &mut Value, rng: &mut Rng) {
    let mut all = Vec::new();
    pointers(whole, String::new(), &mut all);
    let another = whole.pointer(&all[rng.usize(..all.len())]).cloned().unwrap_or_default();
    let Some(value) = whole.pointer_mut(&all[rng.usize(..all.len())]) else { return };
    let number = serde_json::from_str(pick(&NUMBERS, rng)).unwrap();
    // Most changes keep the type, or few inputs would get past the first check.
    *value = match (rng.u32(..8), value.take()) {
        (0, _) => [Value::Null, json!({}), json!([]), json!(true), json!("oops"), number][rng.usize(..6)].take(),
        (1, _) => another,
        (_, Value::Number(_)) => number,
        (_, Value::Bool(holds)) => (!holds).into(),
        (2..5, Value::String(_)) => pick(&TEXTS, rng).into(),
        (_, Value::String(text)) => {
            let mut bytes = text.into_bytes();
            change_bytes(&mut bytes, another.as_str().unwrap_or_default().as_bytes(), rng);
            String::from_utf8_lossy(&bytes).into()
        }
        (_, Value::Array(items)) => [&items[..], &items[..items.len().min(1)]].concat().into(),
        // Serde reads a struct from a list as well.
        (_, Value::Object(fields)) => fields.into_iter().map(|(_, part)| part).collect(),
        (_, Value::Null) => number,
    };
}
