//! Every link in the Markdown leads to a file of this checkout, and to a heading in it. Other sites are not asked.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use pulldown_cmark::{BrokenLink, Event, Options, Parser, Tag, TagEnd};

#[derive(Default)]
struct Page {
    anchors: BTreeSet<String>,
    links: Vec<String>,
}

impl Page {
    fn read(markdown: &str) -> Self {
        let (mut page, mut heading) = (Self::default(), None::<String>);
        // A reference with no definition becomes a link that leads nowhere. Brackets alone are only text.
        let undefined = |link: BrokenLink| {
            let is_meant = markdown[link.span.clone()].contains("][");
            is_meant.then(|| (format!("[{}]", link.reference).into(), "".into()))
        };
        for event in Parser::new_with_broken_link_callback(markdown, Options::ENABLE_TABLES, Some(undefined)) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.to_string())
                }
                Event::Start(Tag::Heading { .. }) => heading = Some(String::new()),
                Event::Text(text) | Event::Code(text) => heading.iter_mut().for_each(|words| *words += &text),
                Event::End(TagEnd::Heading(_)) => page.add_anchor(&heading.take().unwrap()),
                _ => {}
            }
        }
        page
    }

    /// As GitHub names it, with a number if the name is taken.
    fn add_anchor(&mut self, heading: &str) {
        let mut name = heading.to_lowercase().replace(' ', "-");
        name.retain(|c| c.is_alphanumeric() || c == '-' || c == '_');
        let mut names = std::iter::once(name.clone()).chain((1..).map(|number| format!("{name}-{number}")));
        self.anchors.insert(names.find(|name| !self.anchors.contains(name)).unwrap());
    }
}

fn markdown_under(folder: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| !path.ends_with(".git") && !path.ends_with("target"));
    let found = paths.flat_map(|path| if path.is_dir() { markdown_under(&path) } else { vec![path] });
    found.filter(|path| path.extension().is_some_and(|extension| extension == "md")).collect()
}

/// Returns the links that lead nowhere, and the pages that no other links to.
fn check(root: &Path) -> (Vec<String>, Vec<String>) {
    let root = root.canonicalize().unwrap();
    let read = |path: PathBuf| (path.clone(), Page::read(&std::fs::read_to_string(path).unwrap()));
    let pages = BTreeMap::from_iter(markdown_under(&root).into_iter().map(read));
    let name = |path: &Path| path.strip_prefix(&root).unwrap().display().to_string();
    let (mut broken, mut reached) = (Vec::new(), BTreeSet::from([root.join("README.md")]));
    for (path, page) in &pages {
        for link in page.links.iter().filter(|link| !link.starts_with("https://") && !link.starts_with("http://")) {
            let (file, anchor) = link.split_once('#').map_or((&link[..], None), |(file, anchor)| (file, Some(anchor)));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let target = target.canonicalize().ok().filter(|target| target.starts_with(&root));
            let has_anchor = |target: &PathBuf| {
                anchor.is_none_or(|anchor| pages.get(target).is_some_and(|page| page.anchors.contains(anchor)))
            };
            match target.filter(has_anchor) {
                Some(target) => reached.extend((target != *path).then_some(target)),
                None => broken.push(format!("{}: {link}", name(path))),
            }
        }
    }
    (broken, pages.keys().filter(|path| !reached.contains(*path)).map(|path| name(path)).collect())
}

#[test]
fn every_link_leads_somewhere_and_every_page_is_linked_to() {
    let (broken, unlinked) = check(Path::new(env!("CARGO_MANIFEST_DIR")));
    assert!(
        broken.is_empty() && unlinked.is_empty(),
        "broken links: {broken:#?}\npages with no link to them: {unlinked:#?}"
    );
}

#[test]
fn a_missing_file_heading_or_definition_is_found() {
    let folder = tempfile::tempdir().unwrap();
    let readme = "# Top\n[a](a.md#margins-and---risk) [b](a.md#twice-1) [c](#top) `[d](code.md)`\n\n\
        | x |\n|---|\n| [e](a.md#comment) |\n\n![f](gone.svg) [g](#bottom) [h][nowhere] [i](..)\n";
    let page = "# Margins and `--risk`\n## Twice\n## Twice\n```sh\n# comment\n```\n";
    for (name, text) in [("README.md", readme), ("a.md", page), ("alone.md", "# Me\n[me](#me)")] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    let broken = ["a.md#comment", "gone.svg", "#bottom", "[nowhere]", ".."].map(|link| format!("README.md: {link}"));
    assert_eq!(check(folder.path()), (broken.into(), vec!["alone.md".into()]));
}
