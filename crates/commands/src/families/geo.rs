//! Places on Earth, in sorted sets.

use super::prelude::*;

pub(super) const COMMANDS: &[Command] = &[];
