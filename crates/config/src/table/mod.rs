//! The one table of directives. It covers every name that Redis 7.0 knows.

mod arrays;
mod honoured;
mod ignored;
#[cfg(test)]
mod manual;
#[cfg(test)]
mod tests;
mod unsupported;

use std::sync::LazyLock;

use crate::directive::{Directive, Role, Scope};
use crate::text::closest;

static TABLE: LazyLock<Vec<Directive>> = LazyLock::new(|| {
    [honoured::rows(), arrays::rows(), unsupported::rows(), ignored::rows()]
        .into_iter()
        .flatten()
        .collect()
});

pub fn all() -> &'static [Directive] {
    &TABLE
}

/// The name and the purpose of each directive that the server acts on.
pub fn in_effect() -> impl Iterator<Item = (&'static str, &'static str)> {
    all()
        .iter()
        .filter(|row| matches!(row.role, Role::Honoured(_)))
        .map(|row| (row.name, row.about))
}

/// Looks up a name or an alias, in any letter case.
pub fn find(name: &[u8]) -> Option<&'static Directive> {
    all().iter().find(|row| row.names().any(|each| name.eq_ignore_ascii_case(each.as_bytes())))
}

/// Whether the value of the directive with this name is kept out of logs.
pub fn is_secret(name: &[u8]) -> bool {
    find(name).is_some_and(|directive| directive.secret)
}

/// Where a proxy has the directive with this name. It leaves those that it does not know to its nodes.
pub fn scope(name: &[u8]) -> Scope {
    find(name).map_or(Scope::Store, |directive| directive.scope)
}

/// The known name that `name` is most likely a misspelling of.
pub fn nearest(name: &[u8]) -> Option<&'static str> {
    closest(name, all().iter().flat_map(Directive::names))
}
