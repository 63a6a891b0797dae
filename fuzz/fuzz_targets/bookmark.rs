//! A bookmark that is accepted reads back. The bytes are tried as deflated and as plain text.
#![no_main]

use base64::Engine;
use sectional_sidecar::find::bookmark::Bookmark;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let length = bytes.len() as u16;
    let stored_block = [&[1][..], &length.to_le_bytes(), &(!length).to_le_bytes(), bytes].concat();
    for deflated in [bytes, &stored_block] {
        let text = format!("\"1{}\"", base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(deflated));
        if let Ok(Some(bookmark)) = Bookmark::from_json(text.as_bytes()) {
            assert_eq!(Bookmark::from_json(format!("\"{bookmark}\"").as_bytes()), Ok(Some(bookmark)));
        }
    }
});
