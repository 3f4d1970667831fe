//! Why a request got no reply from its node, as an error for the client.

use std::fmt;
use std::sync::Arc;

use crate::Node;

#[derive(Clone, Debug)]
pub struct Fault(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    kind: Kind,
    node: Arc<str>,
    cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    Down,
    Lost,
    /// Like `Lost`, because the lease ended.
    Halted,
    Refused,
    Succeeded,
    Unleased,
    /// No node is to blame.
    Other,
}

impl Fault {
    fn new(kind: Kind, node: Arc<str>, cause: impl ToString) -> Self {
        Self(Arc::new(Inner { kind, node, cause: cause.to_string() }))
    }

    /// The request was not sent.
    pub(crate) fn down(node: &Node, cause: impl ToString) -> Self {
        Self::new(Kind::Down, node.name(), cause)
    }

    /// The request may have run, so it must not be sent again.
    pub fn lost(node: &Node, cause: impl ToString) -> Self {
        Self::new(Kind::Lost, node.name(), cause)
    }

    /// The node's answer to something that the proxy asked was `reply`, which is of no use.
    pub fn refused(node: &Node, reply: &[u8]) -> Self {
        let cause = match reply.strip_prefix(b"-") {
            Some(error) => String::from_utf8_lossy(&error[..error.len().min(512)]),
            None => "a reply of another shape than Redis's".into(),
        };
        Self::new(Kind::Refused, node.name(), cause.trim_end())
    }

    pub(crate) fn other(cause: impl ToString) -> Self {
        Self::new(Kind::Other, "".into(), cause)
    }

    /// The node has become another process since a client wrote to it.
    pub fn succeeded(node: &Node) -> Self {
        Self::new(Kind::Succeeded, node.name(), "has failed over or restarted")
    }

    /// Whoever sees this routes its command anew.
    pub(crate) fn ring_changed() -> Self {
        Self::other("the ring has changed")
    }

    /// The request was not sent, because the ring may have changed without this proxy.
    pub(crate) fn unleased(cause: impl ToString) -> Self {
        Self::new(Kind::Unleased, "".into(), cause)
    }

    /// A link was closed because of `unleased`. What it had sent may have run.
    pub(crate) fn halted(node: &Node, unleased: &Self) -> Self {
        Self::new(Kind::Halted, node.name(), unleased.cause())
    }

    /// For a fault of what had to come before a client's request, which therefore did not run.
    pub fn beforehand(self) -> Self {
        match self.0.kind {
            Kind::Lost => Self::new(Kind::Down, self.0.node.clone(), &self.0.cause),
            Kind::Halted => Self::unleased(self.cause()),
            _ => self,
        }
    }

    /// Whether the node was heard from.
    pub fn is_refusal(&self) -> bool {
        self.0.kind == Kind::Refused
    }

    pub fn cause(&self) -> &str {
        &self.0.cause
    }
}

/// Starts with its code.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Inner { kind, node, cause } = &*self.0;
        match kind {
            Kind::Down => write!(f, "NODEDOWN node '{node}' is down: {cause}"),
            Kind::Lost => {
                write!(
                    f,
                    "NODELOST node '{node}' did not answer, and the command may have run: {cause}"
                )
            }
            Kind::Succeeded => {
                write!(f, "NODELOST node '{node}' {cause}, and may have lost this client's writes")
            }
            Kind::Halted => write!(
                f,
                "NODELOST this proxy has lost its lease on the ring, and the command may have run on '{node}': {cause}"
            ),
            Kind::Refused => write!(f, "ERR node '{node}' answered: {cause}"),
            Kind::Unleased => {
                write!(
                    f,
                    "NOLEASE this proxy has no lease on the ring, so it cannot tell where keys are: {cause}"
                )
            }
            Kind::Other => write!(f, "ERR {cause}"),
        }
    }
}
