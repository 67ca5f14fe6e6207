//! `firstlight events` and `firstlight explain`.

use std::time::Duration;

use jiff::Timestamp;
use reqwest::Method;
use serde::Deserialize;
use serde_json::Value;

use crate::{
    client::Connection,
    terminal::{indented, note, print_line, reader_has_gone},
};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Where the text of `explain` starts, after its labels.
const MARGIN: usize = 12;
const FOLLOW_PAGE_SIZE: usize = 1000;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Output {
    Text,
    Json,
}

#[derive(clap::Args)]
pub struct Events {
    /// Only this instance's, by name or id
    name: Option<String>,
    /// Go on printing events as they happen
    #[arg(short, long)]
    follow: bool,
    /// JSON is one event to a line
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct Explain {
    /// An instance's name or id, a MAC, or an IP address
    #[arg(value_name = "NAME|MAC|IP")]
    caller: String,
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Output,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Deserialize)]
struct Page {
    events: Vec<Value>,
    next: u64,
}

#[derive(Deserialize)]
struct Event {
    at: Timestamp,
    step: String,
    refused: bool,
    detail: String,
    name: Option<String>,
    instance: Option<String>,
    mac: Option<String>,
    address: Option<String>,
}

#[derive(Deserialize)]
struct Explanation {
    identity: String,
    netboot: String,
    metadata: String,
    #[serde(default)]
    groups: Vec<String>,
    #[serde(default)]
    sources: Vec<ValueSource>,
    attempt: Option<Attempt>,
    diagnosis: Diagnosis,
    boots: Vec<Vec<Event>>,
}

#[derive(Deserialize)]
struct ValueSource {
    field: String,
    group: Option<String>,
}

#[derive(Deserialize)]
struct Attempt {
    profile: String,
    state: String,
    netbooted_at: Option<Timestamp>,
    message: Option<String>,
}

#[derive(Deserialize)]
struct Diagnosis {
    state: String,
    step: Option<String>,
    at: Option<Timestamp>,
    cause: Option<String>,
}

impl Attempt {
    fn describe(&self) -> String {
        let mut text = format!("{}, with the profile {}.", self.state, self.profile);
        if self.state == "up" && self.netbooted_at.is_none() {
            text += " It phoned home, but was never seen to netboot that profile.";
        }
        if let Some(message) = &self.message {
            text += &format!(" Its installer last said: {message}");
        }
        text
    }
}

impl Event {
    fn what(&self) -> String {
        format!("{:<10}  {}{}", self.step, if self.refused { "refused: " } else { "" }, self.detail)
    }

    fn who(&self) -> &str {
        [&self.name, &self.instance, &self.mac, &self.address]
            .into_iter()
            .flatten()
            .next()
            .map_or("-", String::as_str)
    }
}

impl Events {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let mut after = None;
        loop {
            let request = (client.request(Method::GET, &["events"]))
                .query(self.name.as_ref().map(|name| ("instance", name)).as_slice())
                .query(after.map(|after| ("after", after)).as_slice())
                .query(after.map(|_| ("limit", FOLLOW_PAGE_SIZE)).as_slice());
            let page: Page = match client.json(request).await {
                // The server may be restarting, and we know where to go on from.
                Err(error) if after.is_some() => {
                    note(format!("warning: {error:#}"));
                    tokio::time::sleep(RETRY_INTERVAL).await;
                    continue;
                }
                page => page?,
            };
            page.events.iter().try_for_each(|event| self.print(event))?;
            if !self.follow || reader_has_gone() {
                return Ok(());
            }
            if page.events.len() < FOLLOW_PAGE_SIZE {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            after = Some(page.next);
        }
    }

    fn print(&self, event: &Value) -> anyhow::Result<()> {
        if self.output == Output::Json {
            return print_line(event);
        }
        let event = Event::deserialize(event)?;
        print_line(format!("{:.3}  {:<17}  {}", event.at, event.who(), event.what()))
    }
}

impl Explain {
    pub async fn run(&self) -> anyhow::Result<()> {
        let client = self.connection.open()?;
        let reply: Value =
            client.json(client.request(Method::GET, &["explain", &self.caller])).await?;
        if self.output == Output::Json {
            return print_line(format!("{reply:#}"));
        }
        let Explanation {
            identity,
            netboot,
            metadata,
            groups,
            sources,
            attempt,
            diagnosis,
            mut boots,
        } = Explanation::deserialize(&reply)?;
        let (step, at) = (diagnosis.step.unwrap_or_default(), diagnosis.at.unwrap_or_default());
        let standing = match diagnosis.state.as_str() {
            "unseen" => {
                "Nothing has been heard from it. Check its power, its boot order and its network."
                    .to_owned()
            }
            "booting" => format!("Under way; it has reached {step}."),
            "stopped" => format!("Stopped after {step}, at {at:.0}."),
            "refused" => format!("Refused at {step}, at {at:.0}."),
            "disk" => format!("Left to its disk, at {at:.0}."),
            "configured" => format!("Read its configuration, at {at:.0}."),
            "up" => format!("Up; it phoned home. Last heard at {at:.0}."),
            // A later release's server may have more states.
            other => format!("Its state is `{other}`."),
        };
        print_line(format!("Machine:    {identity}"))?;
        if !groups.is_empty() {
            print_line(format!("Groups:     {}", groups.join(", ")))?;
        }
        for ValueSource { field, group } in sources {
            let source = group.map_or("is its own".to_owned(), |it| format!("from group {it}"));
            print_line(format!("            {field} {source}"))?;
        }
        print_line(format!("Firmware:   {netboot}\nGuest:      {metadata}"))?;
        attempt.iter().try_for_each(|it| {
            print_line(format!("Attempt:    {}", indented(&it.describe(), MARGIN)))
        })?;
        print_line(format!("Last boot:  {standing}"))?;
        diagnosis
            .cause
            .iter()
            .try_for_each(|cause| print_line(format!("Cause:      {}", indented(cause, MARGIN))))?;
        let boot = boots.pop().unwrap_or_default();
        let start = boot.first().map(|event| event.at).unwrap_or_default();
        for (position, event) in boot.iter().enumerate() {
            let (gap, since) =
                (if position == 0 { "\n" } else { "" }, event.at.duration_since(start));
            print_line(format!("{gap}{:>8.1} s  {}", since.as_secs_f64(), event.what()))?;
        }
        Ok(())
    }
}
