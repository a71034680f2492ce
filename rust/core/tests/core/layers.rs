//! Each module imports only from lower layers, so there is no cycle, and no decision knows the encoding.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

/// In `lib.rs`, a blank line starts the next layer down.
fn layers(source: &Path) -> BTreeMap<String, usize> {
    let mut layers = BTreeMap::new();
    for (layer, paragraph) in fs::read_to_string(source.join("lib.rs")).unwrap().split("\n\n").enumerate() {
        for line in paragraph.lines() {
            if let Some(name) = line.trim_start_matches("pub ").strip_prefix("mod ") {
                layers.insert(name.trim_end_matches(';').to_owned(), layer);
            }
        }
    }
    layers
}

fn files_in(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files_in(entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|extension| extension != "rs") => Vec::new(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

#[test]
fn modules_import_only_from_lower_layers() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let layers = layers(&source);
    assert!(layers["gate"] < layers["route"]);
    for (module, layer) in &layers {
        for file in files_in(source.join(module)) {
            let text = fs::read_to_string(&file).unwrap();
            let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
            for path in code.flat_map(|line| line.split("crate::").skip(1)) {
                let imported = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                let is_allowed = imported == module || imported == "VERSION" || layers[imported] > *layer;
                assert!(is_allowed, "{} imports {imported}", file.display());
            }
        }
    }
}
