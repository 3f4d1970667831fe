//! The error reply that ends a script, or refuses one.

#[derive(Debug)]
pub struct Error {
    /// Starts with its code, such as `ERR`, and has no leading `-`.
    pub text: Vec<u8>,
    /// It is an error of [`Host::call`](crate::Host::call) passing through, which Redis does not
    /// count again in `errorstats`.
    pub is_from_host: bool,
}

impl Error {
    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self { text: text.into(), is_from_host: false }
    }

    /// For a text that quotes a client's bytes.
    pub(crate) fn joining(parts: &[&[u8]]) -> Self {
        Self::new(parts.concat())
    }
}
