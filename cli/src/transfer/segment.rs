//! The files of a backup: gzipped records, in a file that is named by its SHA-256.
//!
//! A record is one byte for its kind, four for its length (big-endian), and then its content.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use ring::digest::{Context, SHA256};
use sectional_cluster::client::MAX_ROW;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    /// A revision with its history, or a `_local` document, as JSON.
    Document = b'D' as isize,
    /// A revision with attachments: an `Attached` as JSON. Its body follows in pieces.
    Attached = b'A' as isize,
    /// A piece of that body. An empty one ends it.
    Piece = b'P' as isize,
}

/// The header of a revision with attachments. The revision follows as the multipart body that the
/// server gave for it.
#[derive(Serialize, Deserialize)]
pub struct Attached {
    pub id: String,
    pub rev: String,
    pub content_type: String,
    pub length: Option<u64>,
}

/// A finished file, as the manifest lists it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub sha256: String,
    pub documents: u64,
}

pub fn hex(context: Context) -> String {
    context.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn sha256_of(path: &Path) -> io::Result<String> {
    let (mut file, mut context, mut buffer) = (File::open(path)?, Context::new(&SHA256), vec![0; 64 << 10]);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(hex(context)),
            count => context.update(&buffer[..count]),
        }
    }
}

impl Segment {
    /// The segment's file in `files`, the directory of all segments.
    pub fn path(&self, files: &Path) -> PathBuf {
        files.join(format!("{}.gz", self.sha256))
    }

    /// Reads the whole file, and fails unless it is as it was written.
    pub fn verify(&self, files: &Path) -> Result<(), String> {
        let path = self.path(files);
        match sha256_of(&path) {
            Ok(found) if found == self.sha256 => Ok(()),
            Ok(_) => Err(format!("{} is damaged", path.display())),
            Err(error) => Err(format!("{}: {error}", path.display())),
        }
    }

    pub fn open(&self, files: &Path) -> io::Result<Reader> {
        Ok(Reader(BufReader::new(GzDecoder::new(BufReader::new(File::open(self.path(files))?)))))
    }
}

/// Writes one segment. The file is made at the first record, so a database with no changes gets no file.
pub struct Writer {
    files: PathBuf,
    part: PathBuf,
    out: Option<BufWriter<GzEncoder<File>>>,
    documents: u64,
}

impl Writer {
    pub fn new(files: &Path) -> Writer {
        let part = files.join(format!("{}.part", sectional_cluster::random_uuid()));
        Writer { files: files.into(), part, out: None, documents: 0 }
    }

    pub fn write(&mut self, kind: Kind, content: &[u8]) -> io::Result<()> {
        let out = match &mut self.out {
            Some(out) => out,
            none => {
                none.insert(BufWriter::new(GzEncoder::new(File::create(&self.part)?, Compression::fast())))
            }
        };
        self.documents += u64::from(kind != Kind::Piece);
        out.write_all(&[kind as u8])?;
        out.write_all(&u32::try_from(content.len()).map_err(io::Error::other)?.to_be_bytes())?;
        out.write_all(content)
    }

    /// Syncs the file to disk, and renames it to its SHA-256. Returns `None` if no record was written.
    pub fn finish(self) -> io::Result<Option<Segment>> {
        let Some(out) = self.out else { return Ok(None) };
        out.into_inner()?.finish()?.sync_all()?;
        let segment = Segment { sha256: sha256_of(&self.part)?, documents: self.documents };
        std::fs::rename(&self.part, segment.path(&self.files))?;
        Ok(Some(segment))
    }
}

pub struct Reader(BufReader<GzDecoder<BufReader<File>>>);

impl Reader {
    /// The next record, or `None` at the end.
    pub fn next(&mut self) -> io::Result<Option<(Kind, Vec<u8>)>> {
        let (mut tag, mut length) = ([0], [0; 4]);
        if self.0.read(&mut tag)? == 0 {
            return Ok(None);
        }
        self.0.read_exact(&mut length)?;
        let kind =
            [Kind::Document, Kind::Attached, Kind::Piece].into_iter().find(|kind| [*kind as u8] == tag);
        let (Some(kind), length @ 0..=MAX_ROW) = (kind, u32::from_be_bytes(length) as usize) else {
            return Err(io::ErrorKind::InvalidData.into());
        };
        let mut content = vec![0; length];
        self.0.read_exact(&mut content).map(|()| Some((kind, content)))
    }

    /// The next piece of a body, or `None` at its end.
    pub fn piece(&mut self) -> io::Result<Option<Vec<u8>>> {
        match self.next()? {
            Some((Kind::Piece, piece)) => Ok((!piece.is_empty()).then_some(piece)),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_read_back_and_any_damage_shows() {
        let dir = tempfile::tempdir().unwrap();
        let (files, mut writer) = (dir.path(), Writer::new(dir.path()));
        assert_eq!(Writer::new(files).finish().unwrap(), None);
        writer.write(Kind::Document, b"{}").unwrap();
        let segment = writer.finish().unwrap().unwrap();
        let mut reader = segment.open(files).unwrap();
        assert_eq!(
            (reader.next().unwrap(), reader.next().unwrap()),
            (Some((Kind::Document, b"{}".into())), None)
        );
        let whole = std::fs::read(segment.path(files)).unwrap();
        assert_eq!(segment.verify(files), Ok(()));
        std::fs::write(segment.path(files), &whole[..whole.len() - 1]).unwrap();
        assert!(segment.verify(files).unwrap_err().contains("damaged"));
    }
}
