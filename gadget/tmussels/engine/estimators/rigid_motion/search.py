"""Decide whether a frame gets poses, and whether runs of its readouts are left out."""

from dataclasses import dataclass

import numpy as np

from tmussels.engine.algorithms.survey import Survey
from tmussels.engine.data import Array
from tmussels.engine.estimators.rigid_motion import runs
from tmussels.engine.estimators.rigid_motion.delay import FirstOrder
from tmussels.engine.estimators.rigid_motion.pose_fit import PoseFit
from tmussels.engine.estimators.rigid_motion.spokes import Spokes
from tmussels.engine.estimators.significance import Candidate, accept
from tmussels.engine.operators.dcf import gaps
from tmussels.engine.operators.grid import lengths
from tmussels.engine.operators.poses import Poses

MOST_SPOKES = 3600  # that are fitted
# The kmax of each stage in cycles, by the number of axes. The trial's stages leave some spokes out, to be tested on.
TRIAL_STAGES = {2: (3.0, 6.0, 12.0), 3: (3.0, 6.0)}
FINAL_STAGES = {2: (24.0, 48.0), 3: (12.0,)}
WIDEST_GAP = 0.6  # cycles between spokes. Further out, an image could take up the effect of a pose
HELD_OUT = 0.25  # of the spokes
# Shares of the held-out error that must be removed. An organ that slides under a still wall mimics a part of a pose.
LEAST_EFFECT = 0.7
LEAST_EFFECT_OF_RUNS = 0.3


@dataclass(frozen=True)
class Movement:
    """What was found in one frame."""

    errors: FirstOrder
    poses: Poses | None  # of each readout; None if the body was at rest outside the runs that are left out
    left_out: list[range]  # of the frame's readouts


def find_movement(spokes: Spokes, n_readouts: int, survey: Survey, noise: float) -> tuple[Movement | None, float]:
    """Fit the spokes of a frame of `n_readouts`. `noise` is a sample's variance, summed over coils.

    Also returns the share of the held-out error that poses remove, whether or not they are kept.
    """
    trial_stages, final_stages = _stages(spokes)
    is_held_out = np.random.default_rng(0).random(len(spokes)) < HELD_OUT  # any rhythm might pick a wedge of angles
    fit = PoseFit(spokes, survey.radius, survey.support)
    for kmax in trial_stages:
        fit.refine_delay(fit.poses, fit.trust, steps=2)
        fit.refine(kmax, ~is_held_out)

    spoilt = runs.spoilt_runs(fit.misfits)
    is_sound = runs.outside(spoilt, len(spokes))

    def held_out_errors(poses: Poses, is_used: Array) -> Array:
        errors = fit.errors_of(trial_stages[-1], poses, is_used & ~is_held_out, noise)
        return errors[is_sound & is_held_out].ravel()

    at_rest = held_out_errors(fit.at_rest, is_sound)
    posed = held_out_errors(fit.poses, is_sound)
    candidate = Candidate.of_errors(at_rest, posed, LEAST_EFFECT)
    has_poses = accept(candidate)
    if has_poses:
        for kmax in final_stages:
            fit.refine(kmax, is_sound)
        spoilt = runs.spoilt_runs(fit.misfits) or spoilt
    elif not spoilt:
        return None, candidate.effect
    else:
        with_runs = held_out_errors(fit.at_rest, np.ones_like(is_sound))
        if not accept(Candidate.of_errors(with_runs, at_rest, LEAST_EFFECT_OF_RUNS)):
            return None, candidate.effect

    poses = fit.poses if has_poses else fit.at_rest
    fit.refine_delay(poses, fit.trust * runs.outside(spoilt, len(spokes)), steps=2)
    # A readout that was not fitted goes with the spoke before.
    borders = np.append(spokes.readouts, n_readouts)
    of_each_readout = poses.subset(np.repeat(np.arange(len(spokes)), np.diff(borders)))
    left_out = [range(borders[run.start], borders[run.stop]) for run in spoilt]
    return Movement(fit.errors, of_each_readout if has_poses else None, left_out), candidate.effect


def _stages(spokes: Spokes) -> tuple[list[float], list[float]]:
    """The kmax of the trial's stages and of the final ones, as far as the spokes reach and lie close enough."""
    reference_radius = 8.0
    gap_per_cycle = float(gaps(spokes.k, np.array([reference_radius]))[0]) / reference_radius
    limit = min(WIDEST_GAP / gap_per_cycle, float(lengths(spokes.k).max()))
    trial = sorted({min(kmax, limit) for kmax in TRIAL_STAGES[spokes.n_axes]})
    final = sorted({min(kmax, limit) for kmax in FINAL_STAGES[spokes.n_axes]})
    return trial, final
