"""Sorts a run's readouts into the bins that were asked for, by the best source that shows each rhythm."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tmussels.engine.data import Array, KData
from tmussels.engine.gating.bins import Bins, CannotGate, GatingRecord
from tmussels.engine.gating.breathing import depth_ranks
from tmussels.engine.gating.cycles import BREATHING, FEWEST_CYCLES, HEARTBEAT, UNTIMED, Cycle, seek_cycle, without
from tmussels.engine.gating.heartbeat import Beats, triggers_of
from tmussels.engine.gating.navigator import Navigator, navigator

# End-expiration alone is the first of so many states. Cardiac phases leave fewer readouts to spare.
STATES_FOR_ONE = 4
STATES_FOR_ONE_CINE = 2
FEWEST_READOUTS = 3  # in the mean bin
NO_TRIGGERS = np.zeros(0)
K_SPACE = "centre of k-space"


@dataclass(frozen=True, eq=False)
class Timing:
    """When a run's readouts were acquired, and when the heart beat."""

    times: Array  # [readout], rising; in seconds if `is_timed`, and else in counts of readouts
    is_timed: bool
    triggers: Mapping[str, Array]  # the R waves [trigger] by their source, the most trusted first


@dataclass(frozen=True, eq=False)
class Gating:
    bins: Bins | None  # None if no rhythm could be followed
    records: tuple[GatingRecord, ...]
    warnings: tuple[str, ...]


def gate(kdata: KData, timing: Timing, n_phases: int, n_states: int) -> Gating:
    """Bin a run whose readouts are in the order of time. A count of 0 asks for no gating by that rhythm."""
    centre = navigator(kdata)
    pulse, breaths = _rhythms(centre, timing, seeks_both=bool(n_phases and n_states))
    state, phase = np.zeros((2, kdata.n_readouts), int)
    unrest = np.zeros(kdata.n_readouts)
    n_solved_states = 1
    records = []
    warnings = []

    if n_phases:
        try:
            beats, record = _cardiac(pulse, centre, timing, n_phases)
            phase = record.bins
            unrest += beats.unrest
            records.append(record)
            if beats.n_dropped:
                warnings.append(f"{beats.n_dropped} of {beats.n_whole} heartbeats were uneven, and were left out")
        except CannotGate as reason:
            warnings.append(refusal("cardiac", reason))
            n_phases = 0
    if n_states:
        try:
            ranks, record = _breathing(breaths, timing, n_states, n_phases)
            state = record.bins
            n_solved_states = record.n_bins
            unrest += ranks
            records.append(record)
        except CannotGate as reason:
            warnings.append(refusal("breathing", reason))
            n_states = 0

    bins = Bins(state, phase, unrest, (n_solved_states, n_phases or 1), n_states or 1) if records else None
    return Gating(bins, tuple(records), tuple(warnings))


def refusal(rhythm: str, reason: object) -> str:
    """The warning for a setting, cardiac or breathing, that could not be followed."""
    return f"the setting {rhythm} was not followed, so that movement stays in the image: {reason}"


def _rhythms(centre: Navigator, timing: Timing, seeks_both: bool) -> tuple[Cycle | None, Cycle | None]:
    """The heartbeat and the breathing, each freed of the other. With no clock, nothing tells the two apart."""
    if not timing.is_timed:
        cycle = seek_cycle(centre, timing.times, UNTIMED)
        return None if seeks_both else cycle, cycle
    breaths = seek_cycle(centre, timing.times, BREATHING)
    pulse = seek_cycle(without(centre, breaths), timing.times, HEARTBEAT)
    if breaths and pulse:
        breaths = seek_cycle(without(centre, pulse), timing.times, BREATHING) or breaths
    return pulse, breaths


def _cardiac(cycle: Cycle | None, centre: Navigator, timing: Timing, n_phases: int) -> tuple[Beats, GatingRecord]:
    sources = dict(timing.triggers)
    if cycle:
        sources[K_SPACE] = triggers_of(cycle, timing.times)
    source, beats = _first_usable(sources, timing, cycle.period if cycle else np.inf)
    phases = beats.phases(n_phases)
    _check_counts(int(np.sum(phases >= 0)), n_phases)
    n_empty = n_phases - len(np.unique(phases[phases >= 0]))
    if 2 * n_empty > n_phases:
        raise CannotGate(
            f"{n_empty} of the {n_phases} phases have no readout; the scan covers a part of each beat; "
            "acquire without pauses"
        )
    signal = cycle.signal if cycle else centre.features[:, centre.features.var(0).argmax()]
    record = GatingRecord(
        rhythm="cardiac",
        source=source,
        n_bins=n_phases,
        n_cycles=beats.n_whole,
        n_dropped=beats.n_dropped,
        period=beats.usual,
        times=timing.times,
        is_timed=timing.is_timed,
        signal=signal,
        bins=phases,
        triggers=beats.triggers,
    )
    return beats, record


def _first_usable(sources: Mapping[str, Array], timing: Timing, seen_period: float) -> tuple[str, Beats]:
    """The first source of triggers that gives enough even beats. If none does, the first one's fault is raised."""
    faults = []
    for source, triggers in sources.items():
        try:
            return source, Beats.of(triggers, timing.times, seen_period)
        except CannotGate as fault:
            faults.append(fault)
    if faults:
        raise faults[0]
    raise CannotGate(f"there is no ECG, and {_no_cycle('heartbeats', timing)}")


def _breathing(cycle: Cycle | None, timing: Timing, n_states: int, n_phases: int) -> tuple[Array, GatingRecord]:
    if cycle is None:
        raise CannotGate(_no_cycle("breaths", timing))
    if n_states == 1:
        n_states = STATES_FOR_ONE_CINE if n_phases else STATES_FOR_ONE
    _check_counts(len(timing.times), n_states * (n_phases or 1))
    ranks = depth_ranks(cycle)
    record = GatingRecord(
        rhythm="breathing",
        source=K_SPACE,
        n_bins=n_states,
        n_cycles=len(cycle.rises),
        n_dropped=0,
        period=cycle.period,
        times=timing.times,
        is_timed=timing.is_timed,
        signal=cycle.signal + cycle.drift,
        bins=(ranks * n_states).astype(int),
        triggers=NO_TRIGGERS,
    )
    return ranks, record


def _no_cycle(noun: str, timing: Timing) -> str:
    span = f"in {np.ptp(timing.times):.1f} s" if timing.is_timed else "in readouts that have no time stamps"
    return f"the centre of k-space shows no cycle of {FEWEST_CYCLES} or more {noun} {span}; try a longer run"


def _check_counts(n_readouts: int, n_bins: int) -> None:
    if n_readouts < FEWEST_READOUTS * n_bins:
        raise CannotGate(f"{n_readouts} readouts are too few for {n_bins} images; ask for fewer")
