"""Finding rhythms, placing readouts in a beat, and solving bins together."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from support.streams import DELAYS
from tmussels.engine.data import KData
from tmussels.engine.gating.binning import Timing, gate
from tmussels.engine.gating.bins import CannotGate
from tmussels.engine.gating.heartbeat import Beats
from tmussels.engine.gating.ungated import BEATS, BREATHES, CYCLES, ungated_warnings
from tmussels.simulator.phantoms import random_phantom
from tmussels.simulator.physiology import Physiology, contraction_at
from tmussels.simulator.radial import RadialScan

N_SPOKES = 800
SECONDS = np.arange(N_SPOKES) * 0.03
PROGRESS = SECONDS / SECONDS[-1]
BODY = Physiology(heart_rate=70, breathing_rate=15)
BOLUS = (lambda rise: rise**3 * np.exp(3 * (1 - rise)))(np.maximum(PROGRESS - 0.2, 0) / 0.08)


@cache
def parts(ordering):
    """The samples of a body and of two organs, and k."""
    scan = RadialScan(matrix=16, coils=3, spokes=N_SPOKES, ordering=ordering, errors=DELAYS)
    organs = [random_phantom(n, 0.25, place) for n, place in enumerate([(0.2, 0.1), (-0.1, -0.2)])]
    return scan.acquire(), *(replace(scan, phantom=organ, snr=np.inf).acquire().samples for organ in organs)


def run(body=1.0, liver=0.0, heart=0.0, ordering="golden"):
    """Readouts of the three parts, each under its own course [spoke]."""
    still, *organs = parts(ordering)
    courses = zip((still.samples, *organs), (body, liver, heart), strict=True)
    return KData(sum(samples * np.reshape(course, (-1, 1)) for samples, course in courses), still.k)


def rank_correlation(one, other):
    return np.corrcoef(np.argsort(np.argsort(one)), np.argsort(np.argsort(other)))[0, 1]


def test_systole_keeps_its_length_and_diastole_takes_up_the_difference():
    triggers = np.array([0, 1, 2, 3.1, 4.1])
    beats = Beats.of(triggers, np.array([0, 2.2, 2.35 + 0.75 / 2, 4.35]))
    assert beats.position == pytest.approx([0, 0.2, 0.35 + 0.65 / 2, 0.25])
    assert (beats.n_whole, beats.n_dropped) == (4, 0)


@pytest.mark.parametrize(
    ("triggers", "dropped"),
    [([0, 1, 2, 4, 5, 6], (2, 4)), ([0, 1, 2, 2.6, 3.6, 4.6, 5.6], (2.6, 3.6))],
    ids=["a missed trigger", "an early beat"],
)
def test_uneven_beats_are_dropped(triggers, dropped):
    times = np.arange(0.05, 5.5, 0.1)
    phases = Beats.of(np.array(triggers), times).phases(10)
    assert np.array_equal(phases < 0, (dropped[0] < times) & (times < dropped[1]))


def test_a_beat_that_is_cut_short_is_not_squeezed():
    beats = Beats.of(np.array([0, 1, 2, 2.6, 4, 5]), np.array([0, 2.5, 4.5]))
    assert beats.position[1] == pytest.approx(0.5)
    assert (beats.n_whole, beats.n_dropped) == (5, 1)


def test_the_data_tell_the_rate_if_most_triggers_were_missed():
    triggers = BODY.triggers(SECONDS[-1])
    is_seen = np.resize([1, 0, 1, 0, 1], len(triggers)) > 0
    timing = Timing(SECONDS, True, {"ECG": triggers[is_seen]})
    (record,) = gate(run(heart=0.2 * BODY.contraction(SECONDS)), timing, n_phases=8, n_states=0).records
    is_used = record.bins >= 0
    assert record.period == pytest.approx(60 / 70, rel=0.05)
    assert np.mean(record.bins[is_used] == (8 * BODY.cardiac_position(SECONDS[is_used])).astype(int)) > 0.75


def test_an_early_beat_does_not_move_its_neighbours_triggers():
    lengths = np.resize([0.85] * 5 + [0.55, 1.2, 0.85, 0.85], 30)
    triggers = np.cumsum(lengths) - 1
    since = SECONDS - triggers[np.searchsorted(triggers, SECONDS, "right") - 1]
    timing = Timing(SECONDS, True, {})
    found = gate(run(heart=0.2 * contraction_at(since / 0.85)), timing, n_phases=8, n_states=0).records[0].triggers
    nearest = np.abs(found[:, None] - triggers).argmin(1)
    lags = (found - triggers[nearest])[lengths[nearest] > 0.6][1:-1]
    assert np.abs(lags - np.median(lags)).max() < 0.85 / 32


@pytest.mark.parametrize(("triggers", "reason"), [([1, 2], "under 2 whole"), ([0, 0.3, 1, 2.5, 5], "only 0 of 4")])
def test_too_few_even_beats_are_refused(triggers, reason):
    with pytest.raises(CannotGate, match=reason):
        Beats.of(np.array(triggers), np.linspace(0, 5, 50))


@pytest.mark.parametrize("sign", [1, -1])
def test_both_rhythms_are_found_at_once_whichever_way_the_signal_goes(sign):
    depth = BODY.depth(SECONDS)
    kdata = run(liver=sign * depth, heart=0.2 * sign * BODY.contraction(SECONDS))
    gating = gate(kdata, Timing(SECONDS, True, {}), n_phases=8, n_states=4)

    assert gating.warnings == ()
    assert np.bincount(gating.bins.state).tolist() == [200] * 4
    assert rank_correlation(gating.records[1].signal, depth) > 0.95
    true_triggers = BODY.triggers(SECONDS[-1])
    misses = [np.abs(true_triggers - trigger).min() for trigger in gating.records[0].triggers]
    assert np.median(misses) < 0.05
    assert depth[gating.bins.stillest()].mean() < 0.1


@pytest.mark.parametrize("body", [1 + np.exp(-SECONDS / 0.4), 1 + 0.5 * BOLUS], ids=["steady state", "bolus"])
def test_breathing_is_found_under_a_change_of_contrast(body):
    depth = BODY.depth(SECONDS)
    states = gate(run(body, liver=depth), Timing(SECONDS, True, {}), n_phases=0, n_states=4).bins.state
    assert depth[states == 0].mean() < 0.1
    assert depth[states == 3].mean() > 0.75


def test_the_data_stand_in_for_triggers_that_make_no_sense():
    timing = Timing(SECONDS, True, {"ECG": np.array([3.0, 20.0])})
    (record,) = gate(run(heart=0.2 * BODY.contraction(SECONDS)), timing, n_phases=8, n_states=0).records
    assert record.source == "centre of k-space"
    assert record.period == pytest.approx(60 / 70, rel=0.05)


def test_one_rhythm_is_followed_though_the_other_is_missing():
    gating = gate(run(liver=BODY.depth(SECONDS)), Timing(SECONDS, True, {}), n_phases=8, n_states=1)
    assert (gating.bins.shape, gating.bins.n_images) == ((4, 1), 1)
    (warning,) = gating.warnings
    assert "setting cardiac" in warning and "no cycle" in warning


def test_a_rhythm_that_is_not_gated_names_its_setting():
    breathes = {"liver": BODY.depth(SECONDS)}
    beats = {"heart": 0.2 * BODY.contraction(SECONDS)}
    assert ungated_warnings(run(**breathes), SECONDS, True) == [BREATHES]
    assert ungated_warnings(run(**beats), SECONDS, True) == [BEATS]
    assert ungated_warnings(run(**breathes, **beats), SECONDS, True, ["cardiac"]) == [BREATHES]
    assert ungated_warnings(run(**breathes), np.arange(N_SPOKES), False) == [CYCLES]


@pytest.mark.parametrize("ordering", ["golden", "tiny7", "uniform360"])
@pytest.mark.parametrize(
    "courses",
    [
        {},
        {"liver": 3 * BOLUS},
        {"body": 1 - 2 * np.exp(-4 * PROGRESS)},
        {"body": 1 - 2 * np.exp(-4 * (5 * PROGRESS % 1))},
    ],
    ids=["still", "bolus", "inversion", "inversions"],
)
def test_no_rhythm_is_seen_in_a_body_at_rest(ordering, courses):
    kdata = run(**courses, ordering=ordering)
    assert ungated_warnings(kdata, SECONDS, True) == []
    assert ungated_warnings(kdata, np.arange(N_SPOKES), False) == []
    assert gate(kdata, Timing(SECONDS, True, {}), n_phases=8, n_states=4).bins is None


def test_breathing_at_the_rate_of_a_harmonic_of_the_golden_angle_stays_in_the_signal():
    seconds = np.arange(200) * 4 / 13.7  # three times the golden angle comes round in 13.7 spokes
    depth = BODY.depth(seconds)
    kdata = run(liver=np.resize(depth, N_SPOKES))
    (record,) = gate(KData(kdata.samples[:, :200], kdata.k[:200]), Timing(seconds, True, {}), 0, 4).records
    assert np.corrcoef(record.signal, depth)[0, 1] > 0.9
