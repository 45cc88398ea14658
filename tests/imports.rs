//! No files of one folder of `src/` import each other in a circle.
//!
//! A parent and its children may use each other. A sibling's item counts as the sibling's even if it is reached through
//! the parent, and a folder counts as one sibling.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the crate's root.
type ItemPath = Vec<String>;

#[derive(Default)]
struct Module {
    words: BTreeSet<String>,
    defines: BTreeSet<String>,
    /// What its `use` declarations bring in, by name.
    imports: BTreeMap<String, ItemPath>,
    globs: Vec<ItemPath>,
    /// Those, and the paths in its code.
    mentions: Vec<ItemPath>,
}

/// Words, `::` and single marks, without comments and literals.
fn tokens(mut source: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    while let Some(first) = source.chars().next() {
        let past = |from: usize, end: &str| source[from..].find(end).map_or(source.len(), |at| from + at + end.len());
        let hashes = source.strip_prefix('r').map(|rest| rest.len() - rest.trim_start_matches('#').len());
        let (length, is_token) = match (first, hashes) {
            ('/', _) if source.starts_with("//") => (past(0, "\n"), false),
            ('/', _) if source.starts_with("/*") => (past(2, "*/"), false),
            (_, Some(hashes)) if source[1 + hashes..].starts_with('"') => {
                (past(2 + hashes, &format!("\"{}", "#".repeat(hashes))), false)
            }
            ('"', _) => {
                let mut is_escaped = true;
                let is_end = |c: char| {
                    let was_escaped = is_escaped;
                    is_escaped = c == '\\' && !was_escaped;
                    c == '"' && !was_escaped
                };
                (source.find(is_end).unwrap() + 1, false)
            }
            ('\'', _) if source.starts_with("'\\") => (past(3, "'"), false),
            ('\'', _) if source.chars().nth(2) == Some('\'') => (past(1, "'"), false),
            (':', _) if source.starts_with("::") => (2, true),
            _ if is_word(first) => (source.find(|c| !is_word(c)).unwrap_or(source.len()), true),
            _ => (first.len_utf8(), !first.is_whitespace()),
        };
        tokens.extend(is_token.then(|| &source[..length]));
        source = &source[length..];
    }
    tokens
}

/// Reads a path or a tree of them, such as `a::{b, c::*}`. Returns each leaf, with its name, and the tokens left.
fn read_tree<'a, 'b>(
    mut rest: &'b [&'a str],
    mut path: ItemPath,
    leaves: &mut Vec<(String, ItemPath)>,
) -> &'b [&'a str] {
    loop {
        match rest {
            ["{", ..] => {
                while rest[0] != "}" {
                    rest = if rest[1] == "}" { &rest[1..] } else { read_tree(&rest[1..], path.clone(), leaves) };
                }
                return &rest[1..];
            }
            ["super", ..] => drop(path.pop()),
            ["crate", ..] => path.clear(),
            ["self", ..] => {}
            _ => path.push(rest[0].into()),
        }
        match rest {
            [_, "::", tail @ ..] => rest = tail,
            [_, "as", name, tail @ ..] => {
                leaves.push(((*name).into(), path));
                return tail;
            }
            _ => {
                leaves.push((path.last().cloned().unwrap_or_default(), path));
                return &rest[1..];
            }
        }
    }
}

fn read_module(file: &ItemPath, source: &str) -> Module {
    let (tokens, mut module) = (tokens(source), Module::default());
    module.words = tokens.iter().map(|token| (*token).into()).collect();
    // The module that the code is in, and for each open brace whether it began one.
    let (mut rest, mut here, mut braces) = (&tokens[..], file.clone(), Vec::new());
    loop {
        let mut leaves = Vec::new();
        rest = match rest {
            [] => return module,
            ["mod", name, "{", tail @ ..] => {
                here.push((*name).into());
                braces.push(true);
                tail
            }
            ["{", tail @ ..] => {
                braces.push(false);
                tail
            }
            ["}", tail @ ..] => {
                here.truncate(here.len() - usize::from(braces.pop().unwrap()));
                tail
            }
            ["use", tail @ ..] => {
                let tail = read_tree(tail, here.clone(), &mut leaves);
                for (name, path) in &leaves {
                    match name.as_str() {
                        "*" => module.globs.push(path[..path.len() - 1].to_vec()),
                        _ if here == *file => drop(module.imports.insert(name.clone(), path.clone())),
                        _ => {}
                    }
                }
                tail
            }
            ["crate" | "super", "::", ..] => read_tree(rest, here.clone(), &mut leaves),
            [keyword, tail @ ..] => {
                if ["struct", "enum", "trait", "type", "fn", "const", "static"].contains(keyword) {
                    module.defines.insert(tail[0].into());
                }
                tail
            }
        };
        module.mentions.extend(leaves.into_iter().map(|(_, path)| path));
    }
}

/// The file that defines an item, past any re-exports.
fn home(modules: &BTreeMap<ItemPath, Module>, path: &[String], hops: usize) -> ItemPath {
    let depth = (0..=path.len()).rev().find(|depth| modules.contains_key(&path[..*depth])).unwrap();
    let (file, module) = (&path[..depth], &modules[&path[..depth]]);
    let source = path.get(depth).and_then(|name| {
        let has_it = |glob: &&ItemPath| modules.get(*glob).is_some_and(|other| other.defines.contains(name));
        let through_glob = module.globs.iter().find(has_it).filter(|_| !module.defines.contains(name));
        module.imports.get(name).cloned().or(through_glob.map(|glob| [glob, &path[depth..=depth]].concat()))
    });
    match source {
        // `use anyhow::anyhow` would go round for ever.
        Some(source) if hops < 10 => home(modules, &[&source, &path[depth + 1..]].concat(), hops + 1),
        _ => file.to_vec(),
    }
}

/// The files and folders that lie on a circle, as paths in `src/`.
fn circles(sources: &[(String, String)]) -> Vec<String> {
    let path_of = |file: &str| -> ItemPath {
        let parts = file.trim_end_matches(".rs").split('/');
        parts.filter(|part| !["mod", "lib"].contains(part)).map(String::from).collect()
    };
    let modules: BTreeMap<ItemPath, Module> =
        sources.iter().map(|(file, source)| (path_of(file), read_module(&path_of(file), source))).collect();
    let mut edges: BTreeMap<String, BTreeSet<String>> = BTreeMap::new();
    for (file, module) in &modules {
        let words = || module.words.iter().filter(|word| !module.defines.contains(*word));
        let through_globs =
            module.globs.iter().flat_map(|glob| words().map(|word| [&glob[..], std::slice::from_ref(word)].concat()));
        for path in module.mentions.iter().cloned().chain(through_globs) {
            let target = home(&modules, &path, 0);
            if let Some(fork) = file.iter().zip(&target).position(|(ours, theirs)| ours != theirs) {
                edges.entry(file[..=fork].join("/")).or_default().insert(target[..=fork].join("/"));
            }
        }
    }
    let reaches_itself = |start: &&String| {
        let (mut seen, mut open) = (BTreeSet::new(), vec![*start]);
        while let Some(next) = open.pop() {
            open.extend(edges.get(next).into_iter().flatten().filter(|target| seen.insert(*target)));
        }
        seen.contains(start)
    };
    edges.keys().filter(reaches_itself).cloned().collect()
}

fn sources_in(root: &Path, folder: &Path, sources: &mut Vec<(String, String)>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            sources_in(root, &path, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let name = path.strip_prefix(root).unwrap().to_str().unwrap();
            sources.push((name.into(), std::fs::read_to_string(&path).unwrap()));
        }
    }
}

#[test]
fn no_folder_of_src_has_an_import_circle() {
    let (root, mut sources) = (Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), Vec::new());
    sources_in(&root, &root, &mut sources);
    let found = circles(&sources);
    assert!(found.is_empty(), "these import each other in a circle: {found:?}");
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    let parent = "mod a; mod b; pub use a::A as Renamed; use a::*; pub struct Parent;";
    for (b, is_circle) in [
        ("use super::a::A;", true),
        ("use super::{Parent, a::{self, A,}};", true),
        ("use crate::folder::Renamed;", true),
        ("use super::helper;", true),
        ("use super::*; fn f(_: Renamed) {}", true),
        ("fn f() { let _ = ('\"', '{', \"\\\\\"); super::a::helper() }", true),
        ("mod tests { use super::super::a::A; }", true),
        ("use super::Parent;", false),
        ("use super::*; fn f(_: Parent) {}", false),
        ("mod tests { use super::a; }", false),
        ("// use super::a::A;\nconst S: [&str; 2] = [\"super::a\", r#\"\" super::a\"#];", false),
    ] {
        let a = "use super::b::B; pub struct A; pub fn helper() {}";
        let files = [("lib.rs", "mod folder;"), ("folder/mod.rs", parent), ("folder/a.rs", a), ("folder/b.rs", b)];
        let expected: &[&str] = if is_circle { &["folder/a", "folder/b"] } else { &[] };
        assert_eq!(circles(&files.map(|(file, source)| (file.into(), source.into()))), expected, "{b}");
    }
}
