//! Scripts and functions.
