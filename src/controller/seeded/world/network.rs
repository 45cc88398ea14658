//! What lies between the controller and the servers: delays, outages and lost answers. It also keeps the digest.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::agenda::Event;
use super::context::Context;
use super::wire::Call;
use super::{archive, cloud};
use crate::cloud::{CloudError, ErrorKind};
use crate::controller::seeded::api;
use crate::controller::seeded::api::admission::Webhook;
use crate::controller::seeded::api::request::Request;
use crate::controller::seeded::api::store::Change;
use crate::controller::seeded::api::watches::Watches;
use crate::controller::seeded::history::Victim;
use crate::controller::seeded::json::text;
use crate::controller::seeded::scenario::dice::Dice;
use crate::controller::seeded::scenario::ingredient::Ingredient::{self, *};
use crate::controller::seeded::time::{SECOND, Time};

#[derive(Default)]
pub struct Network {
    watches: Watches,
    digest: DefaultHasher,
    throws: u64,
}

fn is_on(mishap: Ingredient, cx: &Context) -> bool {
    cx.history.suffers(&Victim::All, &[mishap], cx.now)
}

pub fn webhook(cx: &Context) -> Webhook {
    match () {
        () if is_on(AdmissionDown, cx) => Webhook::Down,
        () if cx.scenario.has(Proxy) => Webhook::AddsProxy,
        () => Webhook::Allows,
    }
}

impl Network {
    /// Takes a call as the controller sends it.
    pub fn accept(&mut self, call: Call, cx: &mut Context) {
        (cx.now - cx.scenario.dawn).hash(&mut self.digest);
        match &call {
            // kube names and dates an Event by the machine's clock.
            Call::Api(request, _) if request.is_event() => describe_event(request).hash(&mut self.digest),
            Call::Api(request, _) => {
                (&request.method, &request.path, &request.query, &request.body).hash(&mut self.digest)
            }
            Call::Cloud(request, _) => format!("{request:?}").hash(&mut self.digest),
        }
        (cx.history.digest, cx.history.calls) = (self.digest.finish(), cx.history.calls + 1);
        let arrival = self.arrival(matches!(call, Call::Cloud(..)), cx);
        cx.agenda.add(arrival, Event::Serve(call));
    }

    /// The caller may be dead by now, which stops nothing.
    pub fn serve(&mut self, call: Call, cx: &mut Context) {
        let is_lost = is_on(LostAnswers, cx) && self.throw(cx).chance(0.3);
        let arrival = self.arrival(matches!(call, Call::Cloud(..)), cx);
        match call {
            Call::Api(_, reply) if is_on(ApiDown, cx) => drop(reply.send((arrival, None))),
            Call::Api(request, reply) if request.path.ends_with("/log") => {
                let _ = reply.send((arrival, (!is_lost).then(|| archive::log_of(&request.key(), cx))));
            }
            Call::Api(request, reply) => {
                if request.is_write() {
                    cx.history.last_write = (cx.now, format!("{} {}", request.method, request.path));
                }
                cx.history.events.extend(request.is_event().then(|| (cx.now, describe_event(&request))));
                let webhook = webhook(cx);
                let answer = api::serve(&request, &mut cx.store, &mut self.watches, webhook, cx.now);
                let _ = reply.send((arrival, (!is_lost).then_some(answer)));
            }
            Call::Cloud(request, reply) => {
                let answer = cloud::serve(&request, cx);
                let lost = || Err(CloudError::new(ErrorKind::Unavailable, "the connection broke"));
                let _ = reply.send((arrival, if is_lost { lost() } else { answer }));
            }
        }
    }

    pub fn announce(&mut self, change: &Change, cx: &Context) {
        let delays = if is_on(WatchLag, cx) { SECOND..8 * SECOND } else { 1..8 };
        let arrival = cx.now + self.throw(cx).within(delays);
        self.watches.announce(change, arrival);
    }

    pub fn break_watches(&mut self, and_compact: bool, cx: &Context) {
        self.watches.break_off();
        if and_compact {
            self.watches.compact(&cx.store);
        }
    }

    /// When a message that is sent now arrives.
    fn arrival(&mut self, is_for_cloud: bool, cx: &Context) -> Time {
        let delays = match is_for_cloud {
            _ if is_on(SlowCalls, cx) => 100..3 * SECOND,
            true => 30..150,
            false => 1..6,
        };
        cx.now + self.throw(cx).within(delays)
    }

    fn throw(&mut self, cx: &Context) -> Dice {
        self.throws += 1;
        cx.scenario.dice.nth(self.throws)
    }
}

fn describe_event(request: &Request) -> String {
    let event = request.json();
    format!("{} {}: {}", text(&event["regarding"]["name"]), text(&event["reason"]), text(&event["note"]))
}
