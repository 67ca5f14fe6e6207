//! Puts an MMDS store together again from its text form, which is all that `imds_compat` serves.
//!
//! An object reads as its keys, one to a line, with `/` after each that is an object too. A string
//! reads as itself. Other values have no text form, though an array's elements have paths.
//! <https://github.com/firecracker-microvm/firecracker/blob/main/docs/mmds/mmds-user-guide.md>

use serde_json::Value;

use super::documents::{KEY_FIELDS, Object};
use crate::{
    http::Client,
    source::{MAX_SIZE, Miss},
};

/// Each value costs a request.
const MAX_REQUESTS: usize = 2048;
const MAX_DEPTH: usize = 32;

/// The store whose top level is `listing`. `None` if it lists nothing, or too much to read.
pub fn read_store(client: &Client, listing: &[u8]) -> Result<Option<Object>, Miss> {
    let mut walk = Walk { client, requests: 0, bytes: 0 };
    let store = walk.object("", &String::from_utf8_lossy(listing))?;
    if store.is_empty() || walk.is_over_limit() {
        return Ok(None);
    }
    Ok(Some(store))
}

struct Walk<'a> {
    client: &'a Client,
    requests: usize,
    bytes: usize,
}

impl Walk<'_> {
    fn object(&mut self, path: &str, listing: &str) -> Result<Object, Miss> {
        let mut object = Object::new();
        if path.matches('/').count() > MAX_DEPTH {
            return Ok(object);
        }
        for line in listing.lines() {
            let name = line.strip_suffix('/').unwrap_or(line);
            let Some(segment) = path_segment(name) else { continue };
            let path = format!("{path}/{segment}");
            let value = match self.get(&path)? {
                Some(listing) if line.ends_with('/') => self.object(&path, &listing)?.into(),
                Some(text) => text.into(),
                None if path.split('/').any(holds_keys) => self.strings(&path)?.into(),
                None => continue,
            };
            object.insert(name.to_owned(), value);
        }
        Ok(object)
    }

    /// An array's elements. The text form does not tell an object among them from a string, so
    /// this is only for arrays that are known to hold strings.
    fn strings(&mut self, path: &str) -> Result<Vec<Value>, Miss> {
        let mut strings = Vec::new();
        while let Some(text) = self.get(&format!("{path}/{}", strings.len()))? {
            strings.push(text.into());
        }
        Ok(strings)
    }

    fn get(&mut self, path: &str) -> Result<Option<String>, Miss> {
        self.requests += 1;
        if self.is_over_limit() {
            return Ok(None);
        }
        let Some(body) = self.client.get_text_form(path)? else { return Ok(None) };
        self.bytes += body.len();
        Ok(Some(String::from_utf8_lossy(&body).into_owned()))
    }

    fn is_over_limit(&self) -> bool {
        self.requests > MAX_REQUESTS || self.bytes > MAX_SIZE
    }
}

fn holds_keys(name: &str) -> bool {
    name == "ssh_keys" || KEY_FIELDS.contains(&name)
}

/// A path is a JSON pointer (RFC 6901). MMDS decodes no `%20`, so a name with a character that a
/// URL cannot hold (RFC 3986, section 3.3) is out of reach.
fn path_segment(name: &str) -> Option<String> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-._~!$&'()*+,;=:@/".contains(c);
    if name.is_empty() || !name.chars().all(is_allowed) {
        return None;
    }
    Some(name.replace('~', "~0").replace('/', "~1"))
}
