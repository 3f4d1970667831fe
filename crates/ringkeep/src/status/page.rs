//! The markup of the status page. Every text passes [`escape`] here.

use std::fmt::{Display, Write};

const HEAD: &str = r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="refresh" content="5">
<link rel="icon" href="data:,">
<title>Ringkeep</title>"#;

pub(super) struct Page(String);

/// A shard or a node.
pub(super) struct Owner {
    pub name: String,
    /// Of the ring, unless that cannot be known.
    pub share: Option<f64>,
    pub cells: Vec<Cell>,
}

pub(super) enum Cell {
    Text(String),
    /// With a bar, in proportion to the highest of its column.
    Amount(u64, String),
}

impl Cell {
    pub fn count(amount: u64) -> Self {
        Self::Amount(amount, count(amount))
    }

    pub fn bytes(amount: u64) -> Self {
        Self::Amount(amount, size(amount as usize))
    }

    fn amount(&self) -> u64 {
        if let Self::Amount(amount, _) = self { *amount } else { 0 }
    }
}

impl Page {
    pub fn new(summary: &str) -> Self {
        let (style, summary) = (include_str!("page.css"), escape(summary));
        Self(format!(
            "{HEAD}\n<style>{style}</style>\n<header><h1>Ringkeep</h1><p>{summary}</p></header>\n"
        ))
    }

    pub fn section(&mut self, title: &str) {
        _ = writeln!(self.0, "<h2>{}</h2>", escape(title));
    }

    pub fn alert(&mut self, trouble: Option<impl Display>) {
        if let Some(trouble) = trouble {
            _ = writeln!(self.0, r#"<p role="alert">{}</p>"#, escape(trouble));
        }
    }

    pub fn figures(&mut self, figures: &[(&str, String)]) {
        self.0 += "<dl>";
        for (name, value) in figures {
            _ = write!(self.0, "<div><dt>{}</dt><dd>{}</dd></div>", escape(name), escape(value));
        }
        self.0 += "</dl>\n";
    }

    pub fn progress(&mut self, what: &str, done: u64, total: u64) {
        let text = escape(format_args!("{} of {} {what}", count(done), count(total)));
        _ = writeln!(
            self.0,
            r#"<label><progress value="{done}" max="{total}"></progress>{text}</label>"#
        );
    }

    /// A drawing of the shares, beside a table with a row for each owner.
    pub fn ring(&mut self, kind: &str, columns: &[&str], owners: &[Owner]) {
        self.0 += r#"<div class="ring">"#;
        if owners.iter().all(|owner| owner.share.is_some()) {
            self.draw(owners);
        }
        self.0 += "<div><table><tr>";
        for column in [kind, "Share"].iter().chain(columns) {
            _ = write!(self.0, "<th>{}", escape(column));
        }
        for (index, Owner { name, share, cells }) in owners.iter().enumerate() {
            let (colour, name) = (colour(index), escape(name));
            let share = share.map_or("–".into(), |share| format!("{:.1}%", 100.0 * share));
            _ = write!(self.0, "\n<tr><th><i style=\"background:{colour}\"></i>{name}<td>{share}");
            for (column, cell) in cells.iter().enumerate() {
                let most = owners.iter().map(|it| it.cells[column].amount()).fold(1, u64::max);
                let percent = 100.0 * cell.amount() as f64 / most as f64;
                let (Cell::Text(text) | Cell::Amount(_, text)) = cell;
                _ = write!(self.0, r#"<td style="--bar:{percent:.0}%">{}"#, escape(text));
            }
        }
        self.0 += "</table></div></div>\n";
    }

    fn draw(&mut self, owners: &[Owner]) {
        self.0 += r#"<svg viewBox="-50 -50 100 100" role="img" aria-label="Shares of the ring">"#;
        let mut start = 0.0;
        for (index, owner) in owners.iter().enumerate() {
            let (length, colour) = (100.0 * owner.share.unwrap_or(0.0), colour(index));
            _ = write!(
                self.0,
                r#"<circle r="40" pathLength="100" stroke="{colour}" stroke-dasharray="0 {start:.3} {length:.3} 100"><title>{}</title></circle>"#,
                escape(&owner.name)
            );
            start += length;
        }
        self.0 += "</svg>";
    }

    pub fn finish(self) -> String {
        self.0
            + r#"<footer><a href="metrics">metrics</a> · <a href="health">health</a></footer>"#
            + "\n</html>\n"
    }
}

/// The golden angle keeps neighbours apart, however many there are.
fn colour(index: usize) -> String {
    format!("hsl({} 55% 52%)", (208 + 137 * index) % 360)
}

fn escape(text: impl Display) -> String {
    text.to_string()
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

pub(super) fn count(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}

pub(super) fn size(bytes: usize) -> String {
    indicatif::HumanBytes(bytes as u64).to_string()
}

pub(super) fn duration(nanos: u64) -> String {
    format!("{:.1?}", std::time::Duration::from_nanos(nanos))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_wherever_it_goes() {
        let text = r#"<img src="x">&lt;"#;
        let (mut page, cells) = (Page::new(text), vec![Cell::Text(text.into())]);
        page.section(text);
        page.alert(Some(text));
        page.figures(&[(text, text.into())]);
        page.progress(text, 1, 2);
        page.ring(text, &[text], &[Owner { name: text.into(), share: Some(1.0), cells }]);
        let markup = page.finish();
        assert!(!markup.contains("<img"));
        assert_eq!(markup.matches("&lt;img src=&quot;x&quot;&gt;&amp;lt;").count(), 11);
    }
}
