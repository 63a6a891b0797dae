//! HTTP plumbing, which knows no particular route: requests, replies, and the limits on both.

pub mod browsers;
pub mod etag;
pub mod limits;
pub mod memory;
pub mod reply;
pub mod request;
