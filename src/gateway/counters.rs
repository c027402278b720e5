//! What the gateway has done since it started.

use std::cell::Cell;

use http::StatusCode;

use crate::report::metrics::Metrics;

#[derive(Default)]
pub struct Counter(Cell<usize>);

impl Counter {
    pub fn add(&self) {
        self.0.set(self.0.get().wrapping_add(1));
    }
}

#[derive(Default)]
pub struct Counters {
    pub served: Counter,
    unknown: Counter,
    refused: Counter,
    limited: Counter,
    unavailable: Counter,
    pub by_link: Counter,
    pub by_proxy: Counter,
}

impl Counters {
    pub fn of_refusal(&self, status: StatusCode) -> &Counter {
        match status {
            StatusCode::UNAUTHORIZED => &self.unknown,
            StatusCode::TOO_MANY_REQUESTS => &self.limited,
            _ if status.is_server_error() => &self.unavailable,
            _ => &self.refused,
        }
    }

    pub fn add_to(&self, metrics: &mut Metrics) {
        let value = |(label, counter): (&'static str, &Counter)| (label, counter.0.get());
        let outcomes = [
            ("served", &self.served),
            ("unknown", &self.unknown),
            ("refused", &self.refused),
            ("limited", &self.limited),
            ("unavailable", &self.unavailable),
        ];
        metrics.gauges("gateway_requests_total", "Requests, by what became of them.", "outcome", outcomes.map(value));
        let ways = [("link", &self.by_link), ("proxy", &self.by_proxy)];
        metrics.gauges("gateway_sign_ins_total", "Sign-ins, by their way.", "by", ways.map(value));
    }
}
