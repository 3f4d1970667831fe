//! The workload also runs the commands of the other families [from a script](super::super::scripts).

use super::Family;
use super::Frequency::*;

pub const LINES: Family = &[
    (Usual, "EVAL <script> <n> (<string> | <key>)*N [<value>...]"),
    (Usual, "EVAL_RO <script> <n> (<string> | <key>)*N [<value>...]"),
    (Usual, "EVALSHA <script_digest> <n> (<string> | <key>)*N [<value>...]"),
    (Usual, "EVALSHA_RO <script_digest> <n> (<string> | <key>)*N [<value>...]"),
    (Usual, "SCRIPT (LOAD <script> | EXISTS <script_digest>...)"),
    (Rare, "SCRIPT (FLUSH [ASYNC | SYNC] | KILL | HELP)"),
    (Usual, "FUNCTION LOAD [REPLACE] <library>"),
    (Seldom, "FUNCTION (DELETE <library_name> | STATS)"),
    (Seldom, "FUNCTION LIST [LIBRARYNAME (<library_name> | <glob>)] [WITHCODE]"),
    (Rare, "FUNCTION (FLUSH [ASYNC | SYNC] | KILL | HELP)"),
    (Usual, "FCALL <function> <n> (<string> | <key>)*N [<value>...]"),
    (Usual, "FCALL_RO <function> <n> (<string> | <key>)*N [<value>...]"),
];
