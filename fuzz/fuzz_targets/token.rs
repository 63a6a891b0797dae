//! A token that is accepted can be written again. The checksum is added, to get past it.
#![no_main]

use base64::Engine;
use sectional_sidecar::changes::token::Token;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let checked = [bytes, &crc32fast::hash(bytes).to_le_bytes()].concat();
    if let Ok(token) =
        format!("0-{}", base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(checked)).parse::<Token>()
    {
        token.0.iter().for_each(|segment| drop(segment.position.since()));
        assert_eq!(token.to_string().parse::<Token>().map(|again| again.to_string()), Ok(token.to_string()));
    }
});
