//! A database that is deleted and created again, and of which nothing old may come back.

use serde_json::json;

use crate::Client;

const DB: &str = "/fleeting";

#[derive(Default)]
pub(super) struct Fleeting {
    /// Counts its creations. Each life has one document, named for that number.
    life: usize,
    exists: bool,
    is_locked: bool,
    pub violations: Vec<String>,
}

impl Fleeting {
    /// Deletes it if it exists, and most often creates it again. It is open or locked by turns.
    pub fn change(&mut self, client: &Client, random: &mut fastrand::Rng) {
        if self.exists {
            client.delete(DB).is(200);
        }
        self.exists = !self.exists || random.u8(..3) > 0;
        if self.exists {
            (self.life, self.is_locked) = (self.life + 1, !self.life.is_multiple_of(2));
            let names: &[&str] = if self.is_locked { &["somebody"] } else { &[] };
            client.create(DB);
            client.put(&format!("{DB}/_security"), json!({ "members": { "names": names } })).is(200);
            client.put(&format!("{DB}/life{}", self.life), json!({})).is(201);
        }
    }

    /// A server's error is no violation. Any other answer must be the right one.
    pub fn check(&mut self, client: &Client) {
        let (now, before) = (format!("{DB}/life{}", self.life), format!("{DB}/life{}", self.life - 1));
        let present = if self.exists { 200 } else { 404 };
        let for_a_stranger = if self.exists && self.is_locked { 401 } else { present };
        for (client, path, status) in
            [(client, &now, present), (client, &before, 404), (&client.anonymous(), &now, for_a_stranger)]
        {
            let reply = client.get(path);
            if (200..500).contains(&reply.status) && reply.status != status {
                self.violations.push(format!("{path} gives {} in place of {status}", reply.status));
            }
        }
    }
}
