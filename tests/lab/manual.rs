//! The manual's commands work, and its links lead somewhere.

use std::{fs, path::PathBuf, process::Command};

use crate::{
    needs_root,
    rig::{
        lab::{Lab, ORBWAY, Run},
        repository,
    },
};

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    docs.filter(|path| path.extension() == Some("md".as_ref()))
        .chain([repository().join("README.md")])
        .collect()
}

/// A page's blocks of code, each with its language.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
}

/// Runs the page's `orbway` commands in order. Where it shows a table, that table's heading must be
/// printed. Returns all that is.
fn run_page(name: &str) -> String {
    let lab = Lab::new();
    let page = fs::read_to_string(repository().join(name)).unwrap();
    let mut script = format!("orbway() {{ {ORBWAY} \"$@\"; }}\n");
    let mut headings = Vec::new();
    for (language, block) in blocks(&page) {
        if language == "sh" && block.starts_with("orbway ") {
            script += block;
        } else if language == "console" {
            for line in block.lines() {
                match line.strip_prefix("$ ") {
                    Some(command) => script += &format!("{command}\n"),
                    None if line.contains(char::is_uppercase) && line == line.to_uppercase() => {
                        headings.push(line)
                    }
                    None => {}
                }
            }
        }
    }
    let printed = Run::of(
        Command::new("sh")
            .args(["-ec", &script])
            .current_dir(lab.path("."))
            .env("ORBWAY_LAB", &lab.name),
    )
    .ok();
    for heading in headings {
        assert!(
            printed.lines().any(|line| line.split_whitespace().eq(heading.split_whitespace())),
            "{heading}\n{printed}"
        );
    }
    printed
}

#[test]
fn every_command_of_the_tutorial_works() {
    needs_root!();
    let printed = run_page("docs/tutorial.md");
    assert_eq!(printed.matches("3 packets transmitted, 3 received").count(), 2, "{printed}");
}

#[test]
fn every_command_of_the_readme_works() {
    needs_root!();
    let printed = run_page("README.md");
    assert!(printed.contains("3 packets transmitted, 3 received"), "{printed}");
}

#[test]
fn every_script_and_link_in_the_manual_exists() {
    let anchor = |heading: &str| -> String {
        let kept = heading
            .trim_start_matches(['#', ' '])
            .chars()
            .filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    for path in pages() {
        let page = fs::read_to_string(&path).unwrap();
        for rest in page.split("scripts/").skip(1) {
            let script = rest.split(|c: char| !c.is_alphanumeric() && c != '-').next().unwrap();
            assert!(
                repository().join("scripts").join(script).exists(),
                "{path:?}: scripts/{script}"
            );
        }
        let links = page.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("http")) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{path:?}: {link}");
            if !section.is_empty() {
                let text = fs::read_to_string(target).unwrap();
                assert!(
                    text.lines().any(|line| line.starts_with('#') && anchor(line) == section),
                    "{path:?}: {link}"
                );
            }
        }
    }
}
