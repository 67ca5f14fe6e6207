//! Decides which provider wins, from the answers that have come in so far.

use std::time::Duration;

use crate::source::Miss;

/// Long enough for a link-local service to be read, so that it is not by chance overtaken by
/// whatever host happens to be called `metaldata`.
pub const HEAD_START: Duration = Duration::from_millis(250);

/// Who may overtake whom.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// The user named the providers, so each waits for all before it.
    Strict,
    /// After [`HEAD_START`], each waits only for local sources and for those that ask the same
    /// server. A machine is on one cloud, so once one address answers the others will not.
    ByServer,
}

/// One provider's state in a round of probes.
pub struct Runner<'a, T> {
    pub server: Option<&'a str>,
    /// `None` while it is still asking.
    pub outcome: Option<Result<T, Miss>>,
}

impl<T> Runner<'_, T> {
    /// A provider that answered and then failed still counts. Passing over it would configure
    /// the machine from a source that it was meant to outrank.
    fn has_answered(&self) -> bool {
        matches!(self.outcome, Some(Ok(_) | Err(Miss::Interrupted(_) | Miss::Broken(_))))
    }
}

/// The position of the winner, once no answer yet to come could outrank it.
pub fn winner<T>(runners: &[Runner<T>], order: Order, elapsed: Duration) -> Option<usize> {
    let position = runners.iter().position(Runner::has_answered)?;
    let could_outrank = |earlier: &Runner<T>| {
        let competes = earlier.server.is_none() || earlier.server == runners[position].server;
        earlier.outcome.is_none() && (order == Order::Strict || elapsed < HEAD_START || competes)
    };
    (!runners[..position].iter().any(could_outrank)).then_some(position)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each word is a server (`-` for none), then `?` asking, `+` found, `!` broken or `0` absent.
    fn decide(states: &str, order: Order, elapsed: Duration) -> Option<usize> {
        let runner = |word: &'_ str| match &word[1..] {
            "?" => None,
            "+" => Some(Ok(())),
            "!" => Some(Err(Miss::Broken(String::new()))),
            _ => Some(Err(Miss::Absent(String::new()))),
        };
        let runners: Vec<_> = states
            .split(' ')
            .map(|word| Runner {
                server: word.get(..1).filter(|s| *s != "-"),
                outcome: runner(word),
            })
            .collect();
        winner(&runners, order, elapsed)
    }

    #[test]
    fn an_answer_waits_only_for_those_that_could_outrank_it() {
        for (states, strict, by_server) in [
            ("-+ a? b?", Some(0), Some(0)),
            ("-? a+", None, None),
            ("-0 a? a+", None, None),
            ("-0 a0 a+ a+", Some(2), Some(2)),
            ("-0 a? b+", None, Some(2)),
            ("a! b+", Some(0), Some(0)),
            ("a0 b0", None, None),
        ] {
            assert_eq!(decide(states, Order::Strict, HEAD_START), strict, "{states}");
            assert_eq!(decide(states, Order::ByServer, Duration::ZERO), strict, "{states}");
            assert_eq!(decide(states, Order::ByServer, HEAD_START), by_server, "{states}");
        }
    }
}
