//! `CLIENT TRACKING` and its companions.

use shard::Held;

use super::prelude::*;
use crate::tracking::{Scope, Tracking};

const FLAGS: &[Flags] = &[NOSCRIPT, ANY_STATE];

/// Every write is matched against the prefixes, and each new prefix against its client's others.
const PREFIXES_MAX: usize = 1024;
const PREFIX_BYTES_MAX: usize = 4096;

pub(super) const COMMANDS: &[FrontCommand] = &[
    FrontCommand::new("client|caching", Exactly(3), Plain(caching))
        .flags(FLAGS)
        .doc("<YES | NO>", "Says whether the keys of the next command are tracked."),
    FrontCommand::new("client|getredir", Exactly(2), Plain(getredir))
        .flags(FLAGS)
        .doc("", "Tells which connection gets this one's invalidations."),
    FrontCommand::new("client|tracking", AtLeast(3), Holding(tracking)).flags(FLAGS).doc(
        "<ON | OFF> [REDIRECT id] [PREFIX prefix]... [BCAST] [OPTIN] [OPTOUT] [NOLOOP]",
        "Has the server say when keys that the client may have cached change.",
    ),
    FrontCommand::new("client|trackinginfo", Exactly(2), Plain(trackinginfo))
        .flags(FLAGS)
        .doc("", "Describes this connection's tracking."),
];

fn tracking(
    context: &mut Context<'_>,
    held: &mut Held<'_>,
    args: Args<'_>,
    out: &mut Reply,
) -> Outcome {
    let (mut redirect, mut prefixes, mut position) = (None, Vec::new(), 3);
    let [mut bcast, mut optin, mut optout, mut noloop] = [false; 4];
    while let Some(word) = args.get(position) {
        position += 1;
        match (&*word.to_ascii_lowercase(), args.get(position)) {
            (b"bcast", _) => bcast = true,
            (b"optin", _) => optin = true,
            (b"optout", _) => optout = true,
            (b"noloop", _) => noloop = true,
            (b"redirect", Some(_)) if redirect.is_some() => return Err(errors::TWO_REDIRECTS),
            (b"redirect", Some(_)) => {
                let target = context.server.clients.get(args.integer(position)? as u64);
                (redirect, position) =
                    (Some(target.ok_or(errors::NO_REDIRECT_TARGET)?.id), position + 1);
            }
            (b"prefix", Some(prefix)) => {
                prefixes.push(prefix);
                position += 1;
            }
            _ => return Err(CommandError::SYNTAX),
        }
    }
    if !choose(args, 2, &[("on", true), ("off", false)])? {
        context.session.stop_tracking(context.server);
        return ok(out);
    }
    let before = context.session.status.tracking.map(|tracking| tracking.scope);
    let scope = match (bcast, optin, optout, before) {
        (false, ..) if !prefixes.is_empty() => return Err(errors::PREFIX_WITHOUT_BCAST),
        (.., Some(before)) if (before == Scope::Prefixes) != bcast => {
            return Err(errors::BCAST_SWITCHED);
        }
        (true, false, false, _) => Scope::Prefixes,
        (true, ..) => return Err(errors::BCAST_WITH_OPTING),
        (_, true, true, _) => return Err(errors::OPTIN_AND_OPTOUT),
        (_, true, _, Some(Scope::OptOut)) | (_, _, true, Some(Scope::OptIn)) => {
            return Err(errors::OPTING_SWITCHED);
        }
        (_, true, ..) => Scope::OptIn,
        (_, _, true, _) => Scope::OptOut,
        _ => Scope::Reads,
    };
    check_prefixes(context, &prefixes)?;
    if bcast && prefixes.is_empty() {
        prefixes.push(b"");
    }
    let tracking = Tracking {
        scope,
        skips_own_writes: noloop,
        redirect,
        is_redirect_broken: false,
        is_caching_given: false,
    };
    context.session.start_tracking(context.server, held, tracking, &prefixes);
    ok(out)
}

fn check_prefixes(context: &Context<'_>, new: &[&[u8]]) -> Outcome {
    let old = context.server.trackers.prefixes_of(&context.session.client);
    if old.len() + new.len() > PREFIXES_MAX || new.iter().any(|it| it.len() > PREFIX_BYTES_MAX) {
        return Err(errors::TOO_MANY_PREFIXES);
    }
    for (index, prefix) in new.iter().enumerate() {
        let old = old.iter().map(|other| (&**other, "an existing"));
        let mut others =
            old.chain(new[index + 1..].iter().map(|&other| (other, "another provided")));
        if let Some((other, which)) =
            others.find(|(it, _)| it.starts_with(prefix) || prefix.starts_with(it))
        {
            let rule = b"'. Prefixes for a single client must not overlap.";
            let parts = [
                b"Prefix '",
                *prefix,
                b"' overlaps with ",
                which.as_bytes(),
                b" prefix '",
                other,
                rule,
            ];
            return Err(CommandError::joined(&parts));
        }
    }
    Ok(())
}

fn caching(context: &mut Context<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let tracking =
        context.session.status.tracking.as_mut().ok_or(errors::CACHING_WITHOUT_TRACKING)?;
    match (choose(args, 2, &[("yes", true), ("no", false)])?, tracking.scope) {
        (true, Scope::OptIn) | (false, Scope::OptOut) => tracking.is_caching_given = true,
        (true, _) => return Err(errors::CACHING_YES),
        (false, _) => return Err(errors::CACHING_NO),
    }
    ok(out)
}

/// Zero is the client itself, and -1 nobody.
pub(super) fn redirect_of(tracking: Option<Tracking>) -> i64 {
    tracking.map_or(-1, |tracking| tracking.redirect.unwrap_or(0) as i64)
}

fn getredir(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    out.integer(redirect_of(context.session.status.tracking));
    Ok(())
}

fn trackinginfo(context: &mut Context<'_>, _: Args<'_>, out: &mut Reply) -> Outcome {
    let tracking = context.session.status.tracking;
    let flags = tracking.map_or(vec!["off"], |it| {
        let (optin, optout) = (it.scope == Scope::OptIn, it.scope == Scope::OptOut);
        let flags = [
            (true, "on"),
            (it.scope == Scope::Prefixes, "bcast"),
            (optin, "optin"),
            (optin && it.is_caching_given, "caching-yes"),
            (optout, "optout"),
            (optout && it.is_caching_given, "caching-no"),
            (it.skips_own_writes, "noloop"),
            (it.is_redirect_broken, "broken_redirect"),
        ];
        flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect()
    });
    out.map(3);
    out.bulk("flags");
    out.set(flags.len());
    flags.iter().for_each(|flag| out.bulk(flag));
    out.bulk("redirect");
    out.integer(redirect_of(tracking));
    out.bulk("prefixes");
    out.bulks(context.server.trackers.prefixes_of(&context.session.client).iter());
    Ok(())
}
