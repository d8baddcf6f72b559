//! Reads the CSV traces that `attach --record` writes, also after a spreadsheet has saved them.

use crate::{laws::Sample, text};
use anyhow::{Context, Result, bail, ensure};
use std::io::{BufRead, Read};

pub const COLUMNS: [&str; 3] = ["time_s", "queue_pkts", "arrival_pps"];
const DELIMITERS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Titles and notes may stand above the header, on up to this many lines.
const MAX_TITLE_LINES: u64 = 50;
const MAX_LINE_BYTES: usize = 1 << 20;
/// No link has more packets, or more packets a second.
const LARGEST: f64 = 1e12;

pub struct Row {
    pub time_s: f64,
    pub sample: Sample,
}

pub struct TraceReader<R> {
    source: R,
    line: Vec<u8>,
    line_number: u64,
    after_carriage_return: bool,
    delimiter: u8,
    columns: [usize; 3],
    width: usize,
    /// The decimal separator, once a number has shown which it is.
    decimal: Option<char>,
}

/// Reads up to the header.
pub fn open(source: impl Read) -> Result<TraceReader<impl BufRead>> {
    let mut reader = TraceReader {
        source: text::decoded(source)?,
        line: Vec::new(),
        line_number: 0,
        after_carriage_return: false,
        delimiter: b',',
        columns: [0; 3],
        width: 0,
        decimal: None,
    };
    let mut closest: (usize, u64, &str) = (0, 1, COLUMNS[0]);
    while reader.line_number < MAX_TITLE_LINES && reader.next_line()? {
        for delimiter in DELIMITERS {
            reader.delimiter = delimiter;
            let names: Vec<String> =
                reader.fields().iter().map(|name| name.to_lowercase().replace([' ', '-'], "_")).collect();
            let found = COLUMNS.map(|column| names.iter().position(|name| name == column));
            if let [Some(time), Some(queue), Some(arrival)] = found {
                if let Some(twice) =
                    COLUMNS.iter().find(|column| names.iter().filter(|name| name == column).count() > 1)
                {
                    bail!("line {}: there are two columns named {twice}; rename one", reader.line_number);
                }
                (reader.columns, reader.width) = ([time, queue, arrival], names.len());
                return Ok(reader);
            }
            let count = found.iter().flatten().count();
            if let Some(missing) = found.iter().position(Option::is_none).filter(|_| count > closest.0) {
                closest = (count, reader.line_number, COLUMNS[missing]);
            }
        }
    }
    bail!("line {}: there is no column {}; the header must name {}", closest.1, closest.2, COLUMNS.join(", "))
}

/// A spreadsheet's errors, such as `#DIV/0!`, start as comments do, but have other fields beside them.
fn is_comment(fields: &[String]) -> bool {
    fields[0].starts_with("# ") || (fields[0].starts_with('#') && fields[1..].iter().all(String::is_empty))
}

impl<R: BufRead> TraceReader<R> {
    /// Reads a line that ends in LF, CRLF or CR; a quoted field may span several. False at the end.
    fn next_line(&mut self) -> Result<bool> {
        self.line.clear();
        self.line_number += 1;
        let (mut is_quoted, mut at_field_start) = (false, true);
        for byte in self.source.by_ref().bytes() {
            let byte = byte?;
            if std::mem::replace(&mut self.after_carriage_return, byte == b'\r') && byte == b'\n' {
                continue;
            }
            let was_quoted = is_quoted;
            match byte {
                b'\n' | b'\r' if !is_quoted => return Ok(true),
                b'\n' | b'\r' => self.line_number += 1,
                b'"' if is_quoted || at_field_start => is_quoted = !is_quoted,
                _ => {}
            }
            // A quote right after the closing one is an escaped quote, and opens the field again.
            at_field_start = DELIMITERS.contains(&byte) || (was_quoted && !is_quoted);
            self.line.push(byte);
            ensure!(
                self.line.len() < MAX_LINE_BYTES,
                "line {} is over 1 MiB; is this a CSV file?",
                self.line_number
            );
        }
        ensure!(
            !is_quoted,
            "line {}: the file ends inside a quoted field; close the quote",
            self.line_number
        );
        Ok(!self.line.is_empty())
    }

    fn fields(&self) -> Vec<String> {
        let tidy =
            |field: &[u8]| String::from_utf8_lossy(field).trim().trim_matches(['"', '\u{1a}']).to_owned();
        if !self.line.contains(&b'"') {
            return self.line.split(|byte| *byte == self.delimiter).map(tidy).collect();
        }
        let mut parser =
            csv::ReaderBuilder::new().has_headers(false).delimiter(self.delimiter).from_reader(&*self.line);
        parser.byte_records().flatten().next().iter().flatten().map(tidy).collect()
    }

    pub fn next_row(&mut self) -> Result<Option<Row>> {
        while self.next_line()? {
            let fields = self.fields();
            if fields.iter().any(|field| !field.is_empty()) && !is_comment(&fields) {
                return self.parse(&fields).map(Some).with_context(|| format!("line {}", self.line_number));
            }
        }
        Ok(None)
    }

    fn parse(&mut self, fields: &[String]) -> Result<Row> {
        // Decimal commas in a comma-separated file would shift every column.
        let is_too_wide = fields.iter().skip(self.width).any(|field| !field.is_empty());
        ensure!(
            !is_too_wide,
            "{} fields under a header of {}; quote fields that hold the delimiter",
            fields.len(),
            self.width
        );
        let mut values = [0.0; 3];
        for ((value, name), column) in values.iter_mut().zip(COLUMNS).zip(self.columns) {
            let field = fields
                .get(column)
                .filter(|field| !field.is_empty())
                .with_context(|| format!("{name} is empty"))?;
            *value =
                self.number(field).with_context(|| format!("{name} is `{}`", text::excerpt(field, 40)))?;
        }
        Ok(Row { time_s: values[0], sample: Sample::new(values[1], values[2]) })
    }

    fn number(&mut self, field: &str) -> Result<f64> {
        const REMEDY: &str = "save numbers with one kind of decimal separator and none for thousands";
        let separators: Vec<char> = field.chars().filter(|letter| matches!(letter, '.' | ',')).collect();
        match separators[..] {
            [] => {}
            [separator] => {
                let looks_grouped = |(whole, rest): (&str, &str)| {
                    (1..=3).contains(&whole.len()) && !whole.starts_with('0') && rest.len() == 3
                };
                let is_unusual = (separator == ',') != (self.delimiter == b';');
                let is_ambiguous = self.decimal.is_none()
                    && is_unusual
                    && field.split_once(separator).is_some_and(looks_grouped);
                ensure!(!is_ambiguous && *self.decimal.get_or_insert(separator) == separator, REMEDY);
            }
            _ => bail!(REMEDY),
        }
        let value = field.replace(',', ".").parse().ok().filter(|value| (0.0..=LARGEST).contains(value));
        value.context("it must be a number from 0 to 1e12")
    }
}
