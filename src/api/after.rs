//! The jobs that a job comes after, by name.

use std::collections::BTreeSet;

use super::Invalid;

pub const AFTER: &str = "burstline.dev/after";
pub const MOST_AFTER: usize = 100;
/// What a job may be called. Its length is checked apart.
pub const JOB_NAME: &str = r"^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$";

/// The annotation has its names between commas or spaces.
pub fn names_in(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c == ',' || c.is_whitespace()).filter(|name| !name.is_empty())
}

pub fn check<'a>(field: &str, names: impl Iterator<Item = &'a str>) -> Result<BTreeSet<String>, Invalid> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let mut checked = BTreeSet::new();
    for name in names {
        let is_name = name.len() <= 63
            && name.starts_with(is_plain)
            && name.ends_with(is_plain)
            && name.chars().all(|c| is_plain(c) || c == '-' || c == '.');
        let shown: String = name.chars().take(70).collect();
        let problem = format!("has {shown:?}, which is no job's name; name jobs of the same namespace, such as map");
        Invalid::unless(is_name, field, &problem)?;
        checked.insert(name.to_owned());
        Invalid::unless(checked.len() <= MOST_AFTER, field, &format!("may name at most {MOST_AFTER} jobs"))?;
    }
    Ok(checked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_annotation_lists_names_as_people_write_them_and_nothing_else() {
        let read = |text: &str| check("after", names_in(text)).map(Vec::from_iter).map_err(|error| error.to_string());
        assert_eq!(read(" map, fetch.v2\nmap,").unwrap(), ["fetch.v2", "map"]);
        assert!(read("other/map").unwrap_err().contains("\"other/map\", which is no job's name"));
        assert!(read("[map]").is_err() && read("Map").is_err());
        let many = Vec::from_iter((0..=MOST_AFTER).map(|at| format!("job-{at}")));
        assert!(read(&many.join(",")).unwrap_err().contains("at most 100"));
    }
}
