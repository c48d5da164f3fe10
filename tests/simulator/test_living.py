import argparse

import numpy as np
import pytest

from tmussels.cli.simulate import add_scan_arguments, simulation_from
from tmussels.exceptions import InputError
from tmussels.mrd.messages import Readout, Waveform
from tmussels.simulator.living import LivingSimulation
from tmussels.simulator.physiology import Physiology
from tmussels.simulator.radial import RadialScan

SMALL = RadialScan(matrix=16, coils=2, spokes=150, snr=np.inf)


def from_options(*options):
    parser = argparse.ArgumentParser()
    add_scan_arguments(parser)
    return simulation_from(parser.parse_args(options))


def test_the_stamps_and_the_ecg_hold_the_same_uneven_triggers():
    physiology = Physiology(heart_rate=75)
    messages = list(LivingSimulation(SMALL, tr_ms=25, physiology=physiology).messages())
    heads = [message.head for message in messages if isinstance(message, Readout)]
    by_stamps = np.unique(
        [int(head["acquisition_time_stamp"]) - int(head["physiology_time_stamp"][0]) for head in heads]
    )
    lead, marks = np.hstack([message.data for message in messages if isinstance(message, Waveform)])

    assert 2.5e-3 * by_stamps == pytest.approx(physiology.triggers(4)[: len(by_stamps)], abs=2e-3)
    assert np.flatnonzero(marks).tolist() == by_stamps[1:].tolist()
    assert lead[marks > 0].min() > 3500
    assert np.ptp(np.diff(by_stamps)) > 4


def test_with_no_ecg_the_stamp_runs_on():
    simulation = LivingSimulation(SMALL, tr_ms=25, physiology=Physiology(heart_rate=75), has_ecg=False)
    stamps = [int(message.head["physiology_time_stamp"][0]) for message in simulation.messages()]
    assert np.diff(stamps).tolist() == [10] * 149


def test_the_blood_pool_shrinks_and_the_liver_descends():
    simulation = LivingSimulation(RadialScan(matrix=64, coils=1))
    rest, systole, inspiration = (abs(simulation.truth(*state)) for state in ((0, 0), (1, 0), (0, 1)))
    heart = np.s_[16:35, 27:46]
    assert np.sum(systole[heart] > 0.65) / np.sum(rest[heart] > 0.65) == pytest.approx(0.36, abs=0.08)
    domes = [np.argmax(image[34:, 26] > 0.3) for image in (rest, inspiration)]
    assert domes[1] - domes[0] == 4


def test_a_frame_of_the_chest_lasts_several_cycles_by_default():
    assert from_options("--heartbeat", "60").seconds()[-1] == pytest.approx(10, abs=0.1)
    assert from_options("--breathing", "15", "--kind", "stack").seconds()[-1] == pytest.approx(24, abs=0.1)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ("--heartbeat 60 --kind epi", "--heartbeat"),
        ("--breathing 12 --shots 2", "--shots"),
        ("--no-ecg", "--heartbeat"),
    ],
)
def test_options_that_would_not_act_are_refused(options, named):
    with pytest.raises(InputError, match=named):
        from_options(*options.split())
