//! One step in the editing of a stream. Times and the boundaries of nodes are written out, so it
//! depends on neither the clock nor the settings.

use std::borrow::Cow;

use super::{Decoder, Encoder, Malformed};
use crate::{
    Delivery, EntryHead, FieldNames, GroupProgress, StreamHistory, StreamId, TrimPlan, UnixMillis,
};

/// The names in these are a group's, and then a consumer's.
#[derive(Debug, PartialEq)]
pub(crate) enum StreamChange<'a> {
    /// [Words](encode_words) follow: the names that its entries may share.
    OpenNode(StreamId),
    /// The entry's words follow.
    Push(EntryHead),
    Delete(StreamId),
    Trim(TrimPlan),
    SetHistory(StreamHistory),

    SetGroup(&'a [u8], GroupProgress),
    RemoveGroup(&'a [u8]),
    SeeConsumer(&'a [u8], &'a [u8], UnixMillis),
    RemoveConsumer(&'a [u8], &'a [u8]),
    Assign(&'a [u8], &'a [u8], Cow<'a, [Delivery]>),
    Acknowledge(&'a [u8], Cow<'a, [StreamId]>),
}

impl<'a> StreamChange<'a> {
    #[inline]
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let mut put = |code: u8, names: &[&[u8]], ids: &[StreamId], numbers: &[u64]| {
            out.push(code);
            names.iter().for_each(|name| out.string(name));
            ids.iter().for_each(|&id| encode_id(id, out));
            numbers.iter().for_each(|&number| out.number(number));
        };
        match *self {
            Self::OpenNode(base) => put(17, &[], &[base], &[]),
            Self::Push(EntryHead { id, names, is_deleted }) => {
                let code = 18 + u8::from(names == FieldNames::Own) + 2 * u8::from(is_deleted);
                put(code, &[], &[id], &[]);
            }
            Self::Delete(id) => put(22, &[], &[id], &[]),
            Self::Trim(plan) => put(23, &[], &[], &[plan.nodes as u64, plan.entries as u64]),
            Self::SetHistory(StreamHistory { last_id, max_deleted_id, entries_added }) => {
                put(24, &[], &[last_id, max_deleted_id], &[entries_added]);
            }
            Self::SetGroup(group, GroupProgress { last_delivered, entries_read }) => {
                let code = 25 + u8::from(entries_read.is_some());
                put(code, &[group], &[last_delivered], entries_read.as_slice());
            }
            Self::RemoveGroup(group) => put(27, &[group], &[], &[]),
            Self::SeeConsumer(group, consumer, at) => {
                put(28, &[group, consumer], &[], &[at.0.cast_unsigned()]);
            }
            Self::RemoveConsumer(group, consumer) => put(29, &[group, consumer], &[], &[]),
            Self::Assign(group, consumer, ref deliveries) => {
                put(30, &[group, consumer], &[], &[deliveries.len() as u64]);
                for delivery in deliveries.iter() {
                    encode_id(delivery.id, out);
                    out.number(delivery.at.0.cast_unsigned());
                    out.number(delivery.count);
                }
            }
            Self::Acknowledge(group, ref ids) => {
                put(31, &[group], &[], &[ids.len() as u64]);
                ids.iter().for_each(|&id| encode_id(id, out));
            }
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed> {
        Ok(match input.byte()? {
            17 => Self::OpenNode(id(input)?),
            code @ 18..=21 => {
                let names = if code % 2 == 0 { FieldNames::Shared } else { FieldNames::Own };
                Self::Push(EntryHead { id: id(input)?, names, is_deleted: code >= 20 })
            }
            22 => Self::Delete(id(input)?),
            23 => Self::Trim(TrimPlan { nodes: input.size()?, entries: input.size()? }),
            24 => Self::SetHistory(StreamHistory {
                last_id: id(input)?,
                max_deleted_id: id(input)?,
                entries_added: input.number()?,
            }),
            code @ (25 | 26) => {
                let (group, last_delivered) = (input.string()?, id(input)?);
                let entries_read = (code == 26).then(|| input.number()).transpose()?;
                Self::SetGroup(group, GroupProgress { last_delivered, entries_read })
            }
            27 => Self::RemoveGroup(input.string()?),
            28 => Self::SeeConsumer(input.string()?, input.string()?, time(input)?),
            29 => Self::RemoveConsumer(input.string()?, input.string()?),
            30 => Self::Assign(input.string()?, input.string()?, list(input, delivery)?.into()),
            31 => Self::Acknowledge(input.string()?, list(input, id)?.into()),
            _ => return Err(Malformed),
        })
    }
}

/// Words are not part of their change, so that they can be written from wherever they lie.
#[inline]
pub(crate) fn encode_words(
    words: impl ExactSizeIterator<Item = impl AsRef<[u8]>>,
    out: &mut Vec<u8>,
) {
    out.number(words.len() as u64);
    words.for_each(|word| out.string(word.as_ref()));
}

/// For words that have just been written.
pub(crate) fn skip_words(input: &mut Decoder<'_>) {
    let skipped =
        input.number().and_then(|count| (0..count).try_for_each(|_| input.string().map(drop)));
    skipped.expect("they are whole");
}

/// Reads words into `words`, in place of what was there.
pub(super) fn decode_words<'a>(
    input: &mut Decoder<'a>,
    words: &mut Vec<&'a [u8]>,
) -> Result<(), Malformed> {
    words.clear();
    (0..input.number()?).try_for_each(|_| input.string().map(|word| words.push(word)))
}

#[inline]
fn encode_id(id: StreamId, out: &mut Vec<u8>) {
    out.number(id.millis);
    out.number(id.sequence);
}

fn id(input: &mut Decoder<'_>) -> Result<StreamId, Malformed> {
    Ok(StreamId::new(input.number()?, input.number()?))
}

fn time(input: &mut Decoder<'_>) -> Result<UnixMillis, Malformed> {
    Ok(UnixMillis(input.number()?.cast_signed()))
}

fn delivery(input: &mut Decoder<'_>) -> Result<Delivery, Malformed> {
    Ok(Delivery { id: id(input)?, at: time(input)?, count: input.number()? })
}

fn list<T>(
    input: &mut Decoder<'_>,
    item: fn(&mut Decoder<'_>) -> Result<T, Malformed>,
) -> Result<Vec<T>, Malformed> {
    (0..input.number()?).map(|_| item(input)).collect()
}
