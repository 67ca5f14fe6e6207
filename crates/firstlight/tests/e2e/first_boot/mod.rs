//! Each set-up in docs/guests.md, through the whole first boot of an old and a current cloud-init.

mod installed;
mod machine;
mod networks;
mod sources;
