//! What only PouchDB nodes need. They are the last fallback of `make run`, and [`Kind`](crate::client::Kind) says when
//! each part applies.

mod locals;
mod replay;
