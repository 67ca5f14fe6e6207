//! Random lives of one machine, against the table of states in `docs/netboot.md`.

use std::collections::HashSet;

use firstlight_fleet::{
    AttemptState::{self, *},
    Code, Membership, Reported,
    changes::{Prune, Request},
};
use firstlight_model::{Boot, Key};
use proptest::{prelude::*, sample::select};
use serde_json::{Value, json};

use crate::lab::{Lab, cases, on_both_engines, profiles};

on_both_engines!(attempts_move_as_the_documented_table_says);

const MANUAL: &str = include_str!("../../../../docs/netboot.md");

#[derive(Clone, Copy, Debug)]
enum Action {
    PowerOn,
    /// With the latest ticket, or else with one of an earlier attempt.
    Report(Reported, bool),
    ReportByAddress,
    PhoneHomeByTicket(bool),
    PhoneHomeByAddress,
    Cancel,
    Arm,
    /// The same `boot`, with other metadata.
    ApplyAgain,
}

fn action() -> impl Strategy<Value = Action> {
    let reported = select(vec![Reported::Progress, Reported::Installed, Reported::Failed]);
    let is_latest = || prop::bool::weighted(0.8);
    prop_oneof![
        4 => Just(Action::PowerOn),
        6 => (reported, is_latest()).prop_map(|(state, latest)| Action::Report(state, latest)),
        1 => Just(Action::ReportByAddress),
        2 => is_latest().prop_map(Action::PhoneHomeByTicket),
        1 => Just(Action::PhoneHomeByAddress),
        2 => Just(Action::Cancel),
        3 => Just(Action::Arm),
        2 => Just(Action::ApplyAgain),
    ]
}

/// The manual's cell for this state and column. An empty one leaves the state as it is.
fn documented(state: AttemptState, column: &str) -> AttemptState {
    let cells = |line: &'static str| line.split('|').map(|cell| cell.trim().trim_matches('`'));
    let mut table = MANUAL.lines().skip_while(|line| !line.starts_with("| State | Netboots |"));
    let position = cells(table.next().unwrap()).position(|head| head == column).unwrap();
    let row = table.find(|line| cells(line).nth(1) == Some(&state.to_string())).unwrap();
    match cells(row).nth(position).unwrap() {
        "" => state,
        next => serde_json::from_value(next.into()).unwrap(),
    }
}

struct Model {
    name: String,
    mac: String,
    address: String,
    is_by_group: bool,
    state: AttemptState,
    /// Of the current attempt.
    ticket: Option<String>,
    earlier_ticket: Option<String>,
}

impl Model {
    fn manifest(&self, note: usize) -> Value {
        let Self { name, mac, address, .. } = self;
        let boot = json!({"profile": "a", "once": true});
        let mut instance = json!({"name": name, "macs": [mac], "addresses": [address], "metadata": {"note": note}});
        if !self.is_by_group {
            instance["boot"] = boot;
            return json!({"instances": [instance]});
        }
        json!({"groups": [{"name": name, "match": {"name": name}, "boot": boot}], "instances": [instance]})
    }

    fn ticket(&self, is_latest: bool) -> Option<&str> {
        if is_latest { self.ticket.as_deref() } else { self.earlier_ticket.as_deref() }
    }

    /// Gives the table's column that the action falls under, if any.
    async fn act(&mut self, lab: &Lab, action: Action, step: usize) -> Option<String> {
        let fleet = &lab.fleet;
        let key = Key::from(self.name.as_str());
        match action {
            Action::PowerOn => {
                let script = lab.power_on(&self.mac).await;
                assert_eq!(script.is_some(), matches!(self.state, Armed | Booting | Installing));
                self.ticket = script.map(|script| script.ticket).or(self.ticket.take());
                Some("Script".into())
            }
            Action::Report(reported, is_latest) => {
                let guest = lab.by_ticket(self.ticket(is_latest)?).await;
                let result =
                    fleet.progress.report(&guest, reported, "words", Default::default()).await;
                let is_repeat = matches!(
                    (self.state, reported),
                    (Up, Reported::Installed) | (Failed, Reported::Failed)
                );
                let refusal = match self.state {
                    _ if !is_latest => Some(Code::WrongTicket),
                    Up | Failed | Cancelled if !is_repeat => Some(Code::AttemptEnded),
                    _ => None,
                };
                assert_eq!(result.err().map(|error| error.code()), refusal);
                is_latest.then(|| reported.to_string())
            }
            Action::ReportByAddress => {
                let guest = lab.by_address(&self.address).await;
                let result = fleet
                    .progress
                    .report(&guest, Reported::Installed, "", Default::default())
                    .await;
                assert_eq!(result.unwrap_err().code(), Code::WrongTicket);
                None
            }
            Action::PhoneHomeByTicket(is_latest) => {
                fleet
                    .progress
                    .phone_home(&lab.by_ticket(self.ticket(is_latest)?).await, Default::default())
                    .await
                    .unwrap();
                is_latest.then(|| "Phone-home".into())
            }
            Action::PhoneHomeByAddress => {
                fleet
                    .progress
                    .phone_home(&lab.by_address(&self.address).await, Default::default())
                    .await
                    .unwrap();
                Some("Phone-home".into())
            }
            Action::Cancel => {
                fleet.changes.cancel(Request::default(), key).await.unwrap();
                Some("boot --disk".into())
            }
            Action::Arm => {
                let boot = Boot { profile: "a".into(), once: true, spent: false };
                fleet.changes.arm(Request::default(), key, boot).await.unwrap();
                self.state = Armed;
                self.earlier_ticket = self.ticket.take().or(self.earlier_ticket.take());
                None
            }
            Action::ApplyAgain => {
                assert!(
                    lab.apply(&self.manifest(step), Prune::No, false).await.warnings.is_empty()
                );
                None
            }
        }
    }
}

async fn attempts_move_as_the_documented_table_says(lab: Lab) {
    lab.apply(&json!({"profiles": profiles()}), Prune::No, false).await;
    let mut lives = cases((any::<bool>(), prop::collection::vec(action(), 15..30)), 80);
    // Chance seldom lets an install run undisturbed to its end.
    for ending in [Reported::Installed, Reported::Failed] {
        let reports = [Reported::Progress, ending].map(|reported| Action::Report(reported, true));
        lives.push((false, [&[Action::PowerOn], &reports[..]].concat()));
    }
    let mut cells_tried = HashSet::new();
    for (number, (is_by_group, actions)) in lives.into_iter().enumerate() {
        let mut model = Model {
            name: format!("m{number}"),
            mac: format!("52:54:00:00:01:{number:02x}"),
            address: format!("198.51.100.{number}"),
            is_by_group,
            state: Armed,
            ticket: None,
            earlier_ticket: None,
        };
        lab.apply(&model.manifest(usize::MAX), Prune::No, false).await;
        let key = Key::from(model.name.as_str());
        for (step, action) in actions.iter().enumerate() {
            let etag = lab.fleet.machines.stored(&key).await.unwrap().0.etag;
            if let Some(column) = model.act(&lab, *action, step).await {
                cells_tried.insert((model.state.to_string(), column.clone()));
                model.state = documented(model.state, &column);
            }

            let story = format!("by group: {is_by_group}; {:?}", &actions[..=step]);
            let (stored, objects) = lab.fleet.machines.stored(&key).await.unwrap();
            let attempt = Membership::new(&stored, &objects).attempt().unwrap();
            assert_eq!(attempt.state, model.state, "{story}");
            let netboots = matches!(model.state, Armed | Booting | Installing);
            assert_eq!(lab.is_offered(&model.mac).await, netboots, "{story}");
            if let Some(boot) = &stored.instance().boot {
                assert_eq!(boot.spent, !netboots, "{story}");
            }
            if matches!(action, Action::PowerOn | Action::Report(..) | Action::ReportByAddress) {
                assert_eq!(stored.etag, etag, "{story}");
            }
        }
    }
    // Seven states and six columns, but an armed attempt has given out no ticket to report with.
    assert_eq!(cells_tried.len(), 7 * 6 - 3, "{cells_tried:?}");
}
