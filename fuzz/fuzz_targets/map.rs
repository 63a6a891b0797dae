//! A map that loads covers every hash, and can be written and read again.
#![no_main]

use sectional_core::Map;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(map) = Map::parse(bytes) {
        assert!(
            map.databases.values().chain([&map.default]).all(|layout| !layout.home("id").copies.is_empty())
        );
        assert_eq!(Map::parse(map.to_json().as_bytes()).map(|again| again.to_json()), Ok(map.to_json()));
    }
});
