//! The set of loaded libraries, as a value that is cheap to copy.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

use crate::{Error, Library};

/// The names of libraries mind letter case, and those of functions do not.
#[derive(Clone, Debug, Default)]
pub struct Libraries(Arc<Catalog>);

#[derive(Clone, Debug, Default)]
struct Catalog {
    libraries: BTreeMap<Box<[u8]>, Arc<Library>>,
    /// Sorted by name without regard to case, so that a call needs no lower-case copy of the name.
    functions: Vec<Entry>,
}

#[derive(Clone, Debug)]
struct Entry {
    library: Arc<Library>,
    index: usize,
}

impl Entry {
    fn name(&self) -> &[u8] {
        self.library.functions[self.index].name.as_bytes()
    }
}

impl Libraries {
    /// Adds a library as `FUNCTION LOAD` does, or fails and changes nothing.
    pub fn insert(&mut self, library: Arc<Library>, replace: bool) -> Result<(), Error> {
        if !replace {
            self.check_name_is_free(&library.code)?;
        }
        self.check_functions(&library, |owner| owner.name == library.name)?;
        self.add(library);
        Ok(())
    }

    /// Reads only the header of a library's code.
    pub fn check_name_is_free(&self, code: &[u8]) -> Result<(), Error> {
        let name = crate::library::read_name(code)?;
        match self.get(name.as_bytes()) {
            Some(_) => Err(Error::new(format!("ERR Library '{name}' already exists"))),
            None => Ok(()),
        }
    }

    /// Adds all of `other` as `FUNCTION RESTORE` does, or fails and changes nothing.
    pub fn join(&mut self, other: &Self, replace: bool) -> Result<(), Error> {
        let is_replaced = |library: &Library| other.get(library.name.as_bytes()).is_some();
        if !replace && let Some(library) = self.iter().find(|library| is_replaced(library)) {
            return Err(Error::new(format!("ERR Library {} already exists", library.name)));
        }
        other.iter().try_for_each(|library| self.check_functions(library, is_replaced))?;
        other.iter().for_each(|library| self.add(Arc::clone(library)));
        Ok(())
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let is_present = self.get(name).is_some();
        if is_present {
            let catalog = Arc::make_mut(&mut self.0);
            catalog.libraries.remove(name);
            catalog.functions.retain(|entry| entry.library.name.as_bytes() != name);
        }
        is_present
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<Library>> {
        self.0.libraries.get(name)
    }

    /// Finds a function, and gives its index in [`Library::functions`].
    pub fn function(&self, name: &[u8]) -> Option<(&Arc<Library>, usize)> {
        let functions = &self.0.functions;
        let place = functions.partition_point(|entry| compare(entry.name(), name).is_lt());
        let entry = functions.get(place).filter(|entry| entry.name().eq_ignore_ascii_case(name))?;
        Some((&entry.library, entry.index))
    }

    /// The libraries, by name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.0.libraries.values()
    }

    /// Fails if a library that is to stay has a function that `library` has too.
    fn check_functions(
        &self,
        library: &Library,
        is_replaced: impl Fn(&Library) -> bool,
    ) -> Result<(), Error> {
        let is_taken = |name: &str| {
            self.function(name.as_bytes()).is_some_and(|(owner, _)| !is_replaced(owner))
        };
        match library.functions.iter().find(|function| is_taken(&function.name)) {
            Some(taken) => Err(Error::new(format!("ERR Function {} already exists", taken.name))),
            None => Ok(()),
        }
    }

    fn add(&mut self, library: Arc<Library>) {
        self.remove(library.name.as_bytes());
        let catalog = Arc::make_mut(&mut self.0);
        let entry = |index| Entry { library: Arc::clone(&library), index };
        catalog.functions.extend((0..library.functions.len()).map(entry));
        catalog.functions.sort_by(|left, right| compare(left.name(), right.name()));
        catalog.libraries.insert(library.name.as_bytes().into(), library);
    }
}

fn compare(left: &[u8], right: &[u8]) -> Ordering {
    left.iter().map(u8::to_ascii_lowercase).cmp(right.iter().map(u8::to_ascii_lowercase))
}
