"""The remote-community model word for word: everyone's dwelling every day, and a draw for every contact."""

from collections import defaultdict
from types import SimpleNamespace

import numpy as np

BANDS = [(1, 1), (1 / 7, 1), (1 / 30, 1 / 7), (1 / 90, 1 / 30), (0, 0)]


class Community:
    """Dwelling sizes, stays and the course of infection are the published ones; the rest comes from `params`."""

    def __init__(self, rng, params):
        self.rng, self.p = rng, SimpleNamespace(**params)
        size = self.size = self.p.population
        core = np.repeat(np.arange(size), np.maximum(1, rng.poisson(7.7, size)))[:size]
        self.dwellings = core[-1] + 1
        # Each row ranks all dwellings for one person: core, second, third, then the others.
        keys = rng.random((size, self.dwellings))
        keys[np.arange(size), rng.permutation(core)] = -1
        self.ranked = keys.argsort(axis=1)
        self.restriction_end, self.case_end, self.lockdown_end, self.awaited = np.zeros((4, size), int)
        self.retest, self.kind = np.full(size, -1), np.full(size, "", "U10")
        self.cleared, self.ever_positive = np.zeros((2, size), bool)
        self.cases, self.contacts = {}, defaultdict(list)
        self.bookings, self.results = defaultdict(dict), defaultdict(dict)
        self.lockdown_day, self.tests = None, 0

    def expose(self, who, day):
        rng = self.rng
        start = day + round(rng.uniform(3, 6))
        end = start + round(11.245 * rng.weibull(2.696))
        over, onset = end + round(rng.uniform(0, 10)), day + round(7.2 * rng.weibull(3))
        self.cases[who] = SimpleNamespace(
            exposed=day,
            infectious=range(start, end),
            infected=range(day, over),
            symptoms=range(onset, min(over, max(onset, end))) if rng.random() < self.p.seek_probability else range(0),
            chance=self.p.p_transmission * rng.uniform(6 / 7, 8 / 7),
            outings=rng.uniform(*BANDS[rng.choice(5, p=[0.25, 0.506, 0.162, 0.042, 0.04])]),
        )

    def move(self, day):
        rank = self.rng.choice(4, self.size, p=[0.66, 0.23, 0.09, 0.02])
        rank = np.where(rank == 3, self.rng.integers(3, self.dwellings, self.size), rank)
        rank[(day < self.restriction_end) | (day < self.lockdown_end)] = 0
        self.where = self.ranked[np.arange(self.size), rank]

    def transmit(self, day):
        free = (day >= self.restriction_end) & (day >= self.case_end)
        may_go_out = free & (day >= self.lockdown_end)
        for who in sorted(self.cases):
            case = self.cases[who]
            if not (day in case.infected and free[who]):
                continue
            home = (free & (self.where == self.where[who])).nonzero()[0].tolist()
            home.remove(who)
            met = []
            if day >= self.lockdown_end[who] and self.rng.random() < case.outings:
                outside = (may_go_out & (self.where != self.where[who])).nonzero()[0]
                met = [int(outside[self.rng.integers(len(outside))])] if len(outside) else []
            self.contacts[who, day] = home + met if self.p.tracing == "all" else home
            for other in home + met if day in case.infectious else ():
                if other not in self.cases and self.rng.random() < case.chance:
                    self.expose(other, day)

    def eligible(self, who, day):
        return day > self.retest[who] and not self.cleared[who] and not self.awaited[who]

    def book_ordinary(self, who, day):
        if self.eligible(who, day):
            self.bookings[day].setdefault(who, "ordinary")

    def start_lockdown(self, day):
        for who in self.rng.permutation(self.size)[: round(self.p.lockdown_compliance * self.size)]:
            self.lockdown_end[who] = day + 14
            if self.p.lockdown_tests:
                self.book_ordinary(who, day)
                self.bookings[day + 14 - self.p.result_delay_days][who] = "clearance"

    def take_swabs(self, day, swabbed):
        due = day + self.p.result_delay_days
        for who, kind in self.bookings.pop(day, {}).items():
            if who in swabbed:
                if kind == "clearance" and who in self.results[due]:
                    self.results[due][who][0] = kind
            elif kind == "clearance" or self.eligible(who, day):
                swabbed.add(who)
                self.results[due][who] = [kind, who in self.cases and day in self.cases[who].infected]
                self.retest[who] = due
                self.awaited[who] += 1

    def contacts_of(self, who, day):
        if self.p.tracing in ("close", "all"):
            return [other for back in range(self.p.history_days) for other in self.contacts[who, day - back]]
        reach = {"immediate": [], "extended": [self.where[who]], "three_dwellings": self.ranked[who, :3]}
        members = (self.ranked[:, :3, None] == reach[self.p.tracing]).any(axis=(1, 2))
        return [other for other in np.flatnonzero(members | (self.where == self.where[who])).tolist() if other != who]

    def deliver(self, day, requests):
        for who, (kind, positive) in sorted(self.results.pop(day, {}).items()):
            self.tests += 1
            self.awaited[who] -= 1
            if not positive:
                self.cleared[who] |= self.ever_positive[who]
                if kind == "clearance":
                    self.restriction_end[who] = self.case_end[who] = 0
                continue
            self.cleared[who], self.ever_positive[who] = False, True
            self.retest[who] = max(day + self.p.result_delay_days, self.cases[who].symptoms.stop)
            self.lockdown_day = self.lockdown_day or day + 1
            if self.p.isolation:
                self.case_end[who] = max(self.retest[who], day + 14)
                requests.setdefault(who, ("isolation", self.case_end[who]))
            for other in self.contacts_of(who, day) if kind == "ordinary" and self.p.tracing != "none" else ():
                requests.setdefault(other, ("quarantine", day + 14))
                if self.p.entry_test and (self.p.tracing in ("close", "all") or day >= self.restriction_end[other]):
                    self.book_ordinary(other, day)

    def place(self, who, kind, end, day):
        self.kind[who], self.restriction_end[who] = kind, end
        clearance = getattr(self.p, f"{kind}_clearance")
        if clearance != "none":
            wait = 0 if clearance == "entry" else (10 if kind == "isolation" else 14) - self.p.result_delay_days
            self.bookings[day + wait].setdefault(who, "clearance")

    def respond(self, day):
        for who, case in self.cases.items():
            if day in case.symptoms and self.rng.random() < 0.4377:
                self.book_ordinary(who, day)
        if self.p.lockdown and day == self.lockdown_day:
            self.start_lockdown(day)
        swabbed, requests, placed = set(), {}, set()
        while True:
            self.take_swabs(day, swabbed)
            self.deliver(day, requests)
            for who in requests.keys() - placed:
                self.place(who, *requests[who], day)
            placed |= requests.keys()
            if not self.bookings[day]:
                return


def outbreak(rng, params):
    community = Community(rng, params)
    community.expose(int(rng.integers(community.size)), 0)
    community.move(0)
    peak, person_days = 0, {"isolation": 0, "quarantine": 0}
    for day in range(1, params["days"] + 1):
        community.respond(day - 1)
        community.move(day)
        community.transmit(day)
        peak = max(peak, sum(day in case.infectious for case in community.cases.values()))
        for kind in person_days:
            person_days[kind] += np.sum((community.kind == kind) & (day < community.restriction_end))
    return {
        "final_size": len(community.cases) - 1,
        "peak_prevalence_pct": 100 * peak / community.size,
        "tests_total": community.tests,
        "isolation_person_days": person_days["isolation"],
        "quarantine_person_days": person_days["quarantine"],
    }


def lone_index_case(rng, params):
    community = Community(rng, params)
    community.expose(who := int(rng.integers(community.size)), 0)
    for day in community.cases[who].infectious:
        community.move(day)
        community.transmit(day)
        for other in community.cases.keys() - {who}:
            community.cases[other].infected = range(0)
    return len(community.cases) - 1
