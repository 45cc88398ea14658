//! The one place where a file's bytes become text.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use flate2::bufread::MultiGzDecoder;

use super::TraceError;

fn too_large(limit: u64) -> TraceError {
    TraceError::File(format!("is larger than the limit of {} MiB, unzipped", limit >> 20))
}

/// A file that is too large is refused unread.
pub fn read_file(path: &Path, limit: u64) -> Result<Vec<u8>, TraceError> {
    let file = File::open(path)?;
    if file.metadata()?.len() > limit { Err(too_large(limit)) } else { read(file, limit) }
}

/// Reads up to `limit` bytes, unzipping them if they are gzipped.
pub fn read(source: impl Read, limit: u64) -> Result<Vec<u8>, TraceError> {
    let mut source = BufReader::new(source);
    let mut bytes = Vec::new();
    if source.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
        let unzipped = MultiGzDecoder::new(source).take(limit + 1).read_to_end(&mut bytes);
        unzipped.map_err(|error| TraceError::File(format!("is a damaged gzip file: {error}")))?;
    } else {
        source.take(limit + 1).read_to_end(&mut bytes)?;
    }
    if bytes.len() as u64 > limit {
        return Err(too_large(limit));
    }
    if bytes.starts_with(b"PK\x03\x04") {
        return Err(TraceError::File("is a zip archive or a workbook; save it as CSV or plain text".into()));
    }
    Ok(bytes)
}

/// UTF-8 or UTF-16, with any line endings, as UTF-8 with `\n`.
pub fn decode(bytes: Vec<u8>) -> Result<String, TraceError> {
    match decode_lossy(bytes) {
        (text, None) => Ok(text),
        (_, Some(error)) => Err(error),
    }
}

pub(super) fn decode_lossy(mut bytes: Vec<u8>) -> (String, Option<TraceError>) {
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or(match bytes[..] {
        [1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    bytes.drain(..mark);
    let transcode = |bytes: &[u8]| {
        let (text, is_damaged) = encoding.decode_without_bom_handling(bytes);
        (text.into_owned(), is_damaged)
    };
    let (mut text, is_damaged) = if encoding == UTF_8 {
        String::from_utf8(bytes).map_or_else(|error| transcode(error.as_bytes()), |text| (text, false))
    } else {
        transcode(&bytes)
    };
    if text.contains('\r') {
        let mut lines = text.split('\r');
        let mut unix = String::with_capacity(text.len());
        unix.push_str(lines.next().unwrap_or_default());
        // Some writers double the carriage return, and old Macs leave out the line feed.
        for line in lines.filter(|line| !line.is_empty()) {
            unix.extend([if line.starts_with('\n') { "" } else { "\n" }, line]);
        }
        text = unix;
    }
    // DOS ends a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    let error = is_damaged.then(|| {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).unwrap_or(0) + 1;
        TraceError::Line(line, format!("is not valid {}; save the file as UTF-8", encoding.name()))
    });
    (text, error)
}
