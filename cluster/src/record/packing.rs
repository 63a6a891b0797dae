//! Text that is deflated and in base64, for the places that limit its size.

use std::io::{Read, Write};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

const MAX_UNPACKED: u64 = 256 << 20;

pub fn pack(text: &str) -> String {
    let mut packer = flate2::write::DeflateEncoder::new(Vec::new(), flate2::Compression::fast());
    BASE64_STANDARD
        .encode(packer.write_all(text.as_bytes()).and_then(|()| packer.finish()).unwrap_or_default())
}

pub fn unpack(packed: &str) -> Option<Vec<u8>> {
    let (packed, mut text) = (BASE64_STANDARD.decode(packed).ok()?, Vec::new());
    flate2::read::DeflateDecoder::new(&packed[..]).take(MAX_UNPACKED).read_to_end(&mut text).ok()?;
    Some(text)
}
