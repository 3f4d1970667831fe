//! A fuzz target for each parser. A target takes any bytes, and panics if the parser does, or if what it has accepted
//! does not hold together. Each has its first inputs in `seeds/`. A finding becomes a test beside its parser.

mod settings;
mod stored;
mod values;
mod wire;

pub type Target = fn(&[u8]);

pub const TARGETS: &[(&str, Target)] = &[
    ("requests", wire::requests),
    ("replies", wire::replies),
    ("configuration", settings::configuration),
    ("users", settings::users),
    ("rdb-file", stored::rdb_file),
    ("payload", stored::payload),
    ("effects", stored::effects),
    ("journal", stored::journal),
    ("glob", values::glob),
    ("commands", values::commands),
    ("lua-codecs", values::lua_codecs),
];

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    /// Keeps the targets working between runs of the fuzzer.
    #[test]
    fn each_target_survives_its_seeds_and_some_mutants() {
        let mut rng = fastrand::Rng::with_seed(1);
        for (name, target) in TARGETS {
            let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name);
            let mut paths: Vec<_> =
                fs::read_dir(folder).unwrap().map(|it| it.unwrap().path()).collect();
            paths.sort();
            assert!(!paths.is_empty(), "{name} has no seeds");
            let mutants = if ["journal", "configuration"].contains(name) { 3 } else { 100 };
            for seed in paths.iter().map(|path| fs::read(path).unwrap()) {
                target(&seed);
                for _ in 0..mutants {
                    let mut mutant = seed.clone();
                    mutant[rng.usize(..seed.len())] = rng.u8(..);
                    target(&mutant);
                }
            }
        }
    }
}
