//! One step in the editing of a value. What it does depends only on the elements, never on chance,
//! the time or the value's form, so it can be done again anywhere.

use super::{Decoder, Encoder, Malformed};
use crate::End;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Change<'a> {
    /// Of a string, which is padded with zeros up to the offset.
    WriteAt(usize, &'a [u8]),

    Push(End, &'a [u8]),
    Pop(End, usize),
    SetAt(usize, &'a [u8]),
    InsertAt(usize, &'a [u8]),
    /// This many copies of an element, from one end.
    RemoveCopies(End, usize, &'a [u8]),

    SetField(&'a [u8], &'a [u8]),
    AddMember(&'a [u8]),
    Score(&'a [u8], f64),
    /// A field or a member.
    Remove(&'a [u8]),
    /// From one rank up to another.
    RemoveRanks(usize, usize),
    Clear,
    /// Takes the large form, so that `OBJECT ENCODING` says the same after a trip to disk.
    Unpack,
}

impl<'a> Change<'a> {
    #[inline]
    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        let by_end = |front: u8, end| front + u8::from(end == End::Back);
        let mut put = |code: u8, numbers: &[usize], strings: &[&[u8]]| {
            out.push(code);
            numbers.iter().for_each(|&number| out.number(number as u64));
            strings.iter().for_each(|string| out.string(string));
        };
        match self {
            Self::WriteAt(offset, bytes) => put(1, &[offset], &[bytes]),
            Self::Push(end, element) => put(by_end(2, end), &[], &[element]),
            Self::Pop(end, count) => put(by_end(4, end), &[count], &[]),
            Self::SetAt(index, element) => put(6, &[index], &[element]),
            Self::InsertAt(index, element) => put(7, &[index], &[element]),
            Self::RemoveCopies(end, count, element) => put(by_end(8, end), &[count], &[element]),
            Self::SetField(field, value) => put(10, &[], &[field, value]),
            Self::AddMember(member) => put(11, &[], &[member]),
            Self::Score(member, score) => {
                put(12, &[], &[member]);
                out.extend(score.to_le_bytes());
            }
            Self::Remove(name) => put(13, &[], &[name]),
            Self::RemoveRanks(start, end) => put(14, &[start, end], &[]),
            Self::Clear => put(15, &[], &[]),
            Self::Unpack => put(16, &[], &[]),
        }
    }

    pub(crate) fn decode(input: &mut Decoder<'a>) -> Result<Self, Malformed> {
        let code = input.byte()?;
        let end = if code % 2 == 0 { End::Front } else { End::Back };
        Ok(match code {
            1 => Self::WriteAt(input.size()?, input.string()?),
            2 | 3 => Self::Push(end, input.string()?),
            4 | 5 => Self::Pop(end, input.size()?),
            6 => Self::SetAt(input.size()?, input.string()?),
            7 => Self::InsertAt(input.size()?, input.string()?),
            8 | 9 => Self::RemoveCopies(end, input.size()?, input.string()?),
            10 => Self::SetField(input.string()?, input.string()?),
            11 => Self::AddMember(input.string()?),
            12 => Self::Score(input.string()?, f64::from_le_bytes(input.array()?)),
            13 => Self::Remove(input.string()?),
            14 => Self::RemoveRanks(input.size()?, input.size()?),
            15 => Self::Clear,
            16 => Self::Unpack,
            _ => return Err(Malformed),
        })
    }
}
