//! What a script or a function declares about itself.

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

const NAMES: [(ScriptFlags, &str); 5] = [
    (ScriptFlags::NO_WRITES, "no-writes"),
    (ScriptFlags::ALLOW_OOM, "allow-oom"),
    (ScriptFlags::ALLOW_STALE, "allow-stale"),
    (ScriptFlags::NO_CLUSTER, "no-cluster"),
    (ScriptFlags::ALLOW_CROSS_SLOT_KEYS, "allow-cross-slot-keys"),
];

impl ScriptFlags {
    /// The flags that are set, as `FUNCTION LIST` spells and orders them.
    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().filter_map(move |(flag, name)| self.contains(flag).then_some(name))
    }

    /// The flag whose name passes `test`. A shebang minds letter case, and a library does not.
    pub(crate) fn find(test: impl Fn(&[u8]) -> bool) -> Option<Self> {
        NAMES.into_iter().find_map(|(flag, name)| test(name.as_bytes()).then_some(flag))
    }
}
