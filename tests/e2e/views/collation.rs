//! Keys in many scripts, and nodes whose ICU is not the sidecar's.

use sectional_tests::{Behaviour, Client, Pair, Rig, query, wait};
use serde_json::{Value, json};

use crate::reply_of;

sectional_tests::tests![
    words_of_many_scripts_are_in_a_standalone_nodes_order,
    without_the_nodes_icu_only_agreed_characters_are_merged,
];

/// Words as keyboards and phones produce them: with either apostrophe, composed or not, in half or full width.
const WORDS: [&str; 17] = [
    "O'Brien O’Brien O'Connor O’Connor O'Neil O’Donnell o'clock Oʻahu l'été l’été “quoted” \"quoted\" „Zitat“ co-op co‑op coop",
    "Müller Mu\u{308}ller Mueller Straße Strasse Æsir Ærø Łódź İzmir ırmak col·lecció Ĳssel Þór Čapek",
    "Nguyễn Nguye\u{302}\u{303}n Việt Vie\u{323}\u{302}t Đặng Dũng Hà Hạ",
    "Йорк И\u{306}орк Иркутск ёлка елка Ёж м'ясо м’ясо мʼясо Їжак Ґанок Ђорђе Қазақ",
    "Αθήνα ΑΘΗΝΑ άλφα αλφα οδός οδοσ Ώρα ᾠδή",
    "Երևան Երեւան Հայաստան և ու",
    "שלום שָׁלוֹם צה״ל צה\"ל ג׳ירפה ג'ירפה מלך מלכה",
    "أحمد احمد إبراهيم آمنة مُحَمَّد محمد فاطمة فاطمه علي علی می\u{200c}روم میروم کتاب كتاب",
    "हिन्दी हिंदी क़लम क\u{93c}लम कलम क्षमा श्री ज़रा",
    "বাংলা ঢাকা উৎসব উত্\u{200d}সব কোলকাতা",
    "தமிழ் கொடி க\u{bc6}\u{bbe}டி சென்னை ஸ்ரீ",
    "กรุงเทพฯ เชียงใหม่ ไก่ แก้ว น้ำ น\u{e4d}\u{e49}า ข้าว ขาว",
    "თბილისი საქართველო ᲗᲑᲘᲚᲘᲡᲘ ኢትዮጵያ አዲስ ሰላም ភ្នំពេញ မြန်မာ བོད་",
    "서울 \u{1109}\u{1165}울 부산 한글 ㅎㅎ 韓國",
    "とうきょう トウキョウ ﾄｳｷｮｳ コーヒー こーひー いすゞ 人々 がっこう か\u{3099}っこう 東京",
    "北京 上海 红色 钢铁 说话 张三 張三 李四 王五 臺北 台北 𠮷田 飞机 门 见 长",
    "😀 👍 👍🏽 ❤️ ❤ 🇩🇪 €5 $5 ５ 5 ٥ ½ №1",
];

const VIEW: &str = "/db/_design/d/_view/v";

/// Each key three times, so that it is in several shards, and a view that counts them.
fn documents<'a>(keys: impl Iterator<Item = &'a str> + Clone) -> Vec<Value> {
    let keys = keys.clone().chain(keys.clone()).chain(keys);
    let design = json!({ "_id": "_design/d", "views": {
        "v": { "map": "function (doc) { emit(doc.k); }", "reduce": "_count" },
    } });
    keys.enumerate().map(|(n, key)| json!({ "_id": format!("d{n:04}"), "k": key })).chain([design]).collect()
}

/// The ids of all pages of a `_find`.
fn pages(client: &Client, direction: &str) -> Vec<Value> {
    let (mut ids, mut ask) = (
        Vec::new(),
        json!({ "selector": { "k": { "$gt": null } }, "sort": [{ "k": direction }], "limit": 23 }),
    );
    loop {
        let page = client.post("/db/_find", ask.clone()).is(200);
        let docs = page["docs"].as_array().unwrap();
        if docs.is_empty() {
            return ids;
        }
        ids.extend(docs.iter().map(|doc| doc["_id"].clone()));
        ask["bookmark"] = page["bookmark"].clone();
    }
}

fn words_of_many_scripts_are_in_a_standalone_nodes_order() {
    let rig = Rig::new(2);
    let proxy = rig.proxy(1, "--q 8");
    let pair = Pair { reference: rig.nodes[1].client.clone(), cluster: proxy.client.clone() };
    let words = WORDS.iter().flat_map(|line| line.split(' '));
    pair.database("/db", "", documents(words.clone()));
    assert_eq!(proxy.ok(&["doctor"]), "Nothing is wrong.\n");
    for order in ["", "&descending=true"] {
        pair.get(&format!("{VIEW}?reduce=false{order}"));
        // Spellings that ICU calls equal are one group, under the key of any of them.
        let counts =
            |view: Value| view["rows"].as_array().unwrap().iter().map(|row| row["value"].clone()).collect();
        let groups = pair.ok_in("GET", &format!("{VIEW}?group=true{order}"), b"", counts);
        assert!(groups["rows"].as_array().unwrap().len() > 140, "{groups}");
    }
    for word in words.clone().step_by(7) {
        pair.get(&format!("{VIEW}{}", query(&json!({ "reduce": false, "startkey": word, "limit": 9 }))));
    }
    pair.ok("POST", "/db/_index", json!({ "index": { "fields": ["k"] } }));
    for direction in ["asc", "desc"] {
        let ids = pages(&pair.cluster, direction);
        assert_eq!(ids.len(), 3 * words.clone().count());
        assert_eq!(ids, pages(&pair.reference, direction));
    }
}

fn without_the_nodes_icu_only_agreed_characters_are_merged() {
    let rig = Rig::new(1);
    let (links, map) = rig.linked("--q 4");
    let versions = json!({ "collation_driver": { "name": "libicu", "library_version": "61.1" } });
    links[0].set(Behaviour::Answer("/_versions".into(), reply_of(&versions.to_string())));
    let proxy = rig.unstarted(&map).started();
    let client = &proxy.client;
    wait("doctor says what to install", || proxy.cli(&["doctor"]).1.contains("Install ICU 61"));
    client.create("/db");
    let agreed = ["O'Brien", "Müller", "Йорк", "Αθήνα", "हिन्दी", "서울", "東京"];
    client.post("/db/_bulk_docs", json!({ "docs": documents(agreed.into_iter()) })).is(201);
    client.post("/db/_index", json!({ "index": { "fields": ["k"] } })).is(200);
    assert_eq!(client.get(&format!("{VIEW}?group=true")).is(200)["rows"].as_array().unwrap().len(), 7);
    assert_eq!(pages(client, "asc").len(), 21);

    client.put("/db/curly", json!({ "k": "O’Brien" })).is(201);
    for reply in [
        client.get(&format!("{VIEW}?group=true")),
        client.get(&format!("{VIEW}?reduce=false")),
        client.post("/db/_find", json!({ "selector": { "k": { "$gt": null } } })),
    ] {
        let reason = reply.is(500)["reason"].to_string();
        let parts = ["sort with ICU 61", "the sidecar has ICU ", "U+2019"];
        assert!(parts.iter().all(|part| reason.contains(part)), "{reason}");
    }
    assert_eq!(client.get(VIEW).is(200)["rows"][0]["value"], 22, "a total has no keys to compare");
}
