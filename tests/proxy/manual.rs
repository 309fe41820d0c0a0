//! The README and the pages in docs/ agree with each other and with the code.

use std::fs;
use std::path::{Path, PathBuf};

use pannier::semantics::NotStored;
use pannier::settings::{Settings, Sources};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

fn pages() -> impl Iterator<Item = PathBuf> {
    (fs::read_dir(in_repository("docs")).unwrap())
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension().is_some_and(|it| it == "md"))
        .chain(["README.md", "CONTRIBUTING.md"].map(in_repository))
}

/// A page's prose, and its fenced blocks, each of which starts with its language.
fn prose_and_blocks(page: &Path) -> (String, Vec<String>) {
    let text = fs::read_to_string(page).unwrap();
    let parts = || text.split("```");
    let blocks = parts().skip(1).step_by(2).map(str::to_owned);
    (parts().step_by(2).collect(), blocks.collect())
}

/// Whether a heading has this anchor, as GitHub makes them.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    let (prose, _) = prose_and_blocks(page);
    (prose.lines().filter(|line| line.starts_with('#'))).any(|heading| {
        let mut words = heading.trim_start_matches('#').trim().to_lowercase();
        words.retain(|c| c.is_alphanumeric() || " -_".contains(c));
        words.replace(' ', "-") == anchor
    })
}

#[test]
fn every_link_leads_to_a_file_and_its_heading() {
    let mut broken = Vec::new();
    for page in pages() {
        let (prose, _) = prose_and_blocks(&page);
        let links = (prose.split("](").skip(1)).filter_map(|rest| rest.split(')').next());
        for link in links.filter(|link| !link.contains("://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => page.clone(),
                _ => page.with_file_name(file),
            };
            if !target.exists() || !(anchor.is_empty() || has_anchor(&target, anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn every_example_of_a_settings_file_is_accepted() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("example.toml");
    let blocks: Vec<_> = pages().flat_map(|page| prose_and_blocks(&page).1).collect();
    let examples: Vec<_> = (blocks.iter().filter_map(|it| it.strip_prefix("toml"))).collect();
    assert!(!examples.is_empty());
    for example in examples {
        fs::write(&file, example).unwrap();
        let sources = Sources {
            file: Some(file.clone()),
            ..Sources::default()
        };
        if let Err(error) = Settings::load(&sources) {
            panic!("{error}\n{example}");
        }
    }
}

#[test]
fn every_reason_for_not_storing_is_explained() {
    let (prose, _) = prose_and_blocks(&in_repository("docs/caching.md"));
    let first_cells: String = (prose.lines().filter_map(|row| row.split('|').nth(1))).collect();
    for token in NotStored::ALL.map(NotStored::token) {
        assert!(first_cells.contains(&format!("`{token}`")), "{token}");
    }
}
