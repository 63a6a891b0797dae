//! Looking up an id allocates nothing.

use sectional_core::{DbName, Map};

#[test]
fn lookup_does_not_allocate() {
    let map = Map::parse(include_bytes!("data/map-format-1.json")).unwrap();
    let names: [DbName; 2] = ["events".parse().unwrap(), "other".parse().unwrap()];
    let counted = allocation_counter::measure(|| {
        for db in &names {
            std::hint::black_box(map.layout(db, None).home("partition:a rather long document id"));
        }
    });
    assert_eq!(counted.count_total, 0);
}
