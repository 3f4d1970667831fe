//! ACL users.
