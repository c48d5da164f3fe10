"""The four experiments of Mani, Magnotta and Jacob (arXiv:1802.01012), on simulated scans of the paper's sizes."""

import argparse
import textwrap
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from drawn_brain import drawn_brain
from PIL import Image
from sheets import Tile, draw_row, joined

import tmussels
from tmussels.cli.simulate import RADIAL_DELAY
from tmussels.engine.data import Array, KData
from tmussels.engine.results import Delay
from tmussels.io.files.targets import check_targets
from tmussels.io.raw.body_file import read_body
from tmussels.report.background import background_ratios, find_object
from tmussels.report.drawing import window_top
from tmussels.simulator.chest import chest_phantom
from tmussels.simulator.comparison import relative_error
from tmussels.simulator.gradients import Errors
from tmussels.simulator.radial import RadialScan

INTRODUCTION = """
T-MUSSELS: Mani, Magnotta and Jacob, A General Algorithm for Compensation of Trajectory Errors, arXiv:1802.01012.

THE PAPER'S DATA ARE NOT OURS. Every scan here is simulated, while the paper measured three of its four. The numbers of
coils and segments are the paper's, and so are those of the spokes and samples in its three measured scans. The bodies,
the coils' maps, the noise, the twofold oversampling and the errors are our choice, as is the spokes' order unless it is
the golden angle. An NRMSE depends on all of these, so ours and the paper's can be compared only roughly.

The code is ours too, and T-MUSSELS has another solver and penalty than in the paper. All methods get the same samples,
find their own coil maps, and end in the same linear SENSE solve (prior=linear). Only the setting `method` differs, and
T-MUSSELS is given the paper's numbers of segments. CG-NUFFT corrects nothing. "No error" is the same scan and noise on
perfect gradients, which is what a perfect correction would give.

NRMSE is that of the magnitude against the true image, at the best scale. Background is the mean magnitude outside the
true body over that inside. Seconds are by the clock, and CPU seconds count all cores.
"""
CONCLUSION = """
T-MUSSELS gives all spokes of a segment one phase map. So it is at its best where the error is constant within each
segment, and falls behind where a step lies inside a segment or, as under an ordinary delay, the error changes from
spoke to spoke. The default first fits each spoke's shift, and adds T-MUSSELS only for what is left.

Neither kind of error is neutral, which is why each experiment has both. A step on a border is exactly the model of
T-MUSSELS, and lies outside the smooth basis of our TrACR. A delay is exactly a model that TrACR and the default have.
"""

SHIFTS = ((0.6, -0.4), (-0.5, 0.5))  # samples, before and after the step
ON_BORDER = "a step at 90 degrees, on a border between segments"
INSIDE_SEGMENT = "the same step at 77 degrees, in the middle of a segment"
DELAY = "an ordinary delay"
ERRORS = {
    ON_BORDER: Errors(sectors=SHIFTS),
    INSIDE_SEGMENT: Errors(sectors=3 * SHIFTS[:1] + 4 * SHIFTS[1:]),
    DELAY: Errors(Delay(*RADIAL_DELAY)),
}
NO_ERROR = "No error"
DEFAULT = "Default"
TILE_SIDE = 256  # pixels
DIFFERENCE_GAIN = 5


@dataclass(frozen=True)
class Experiment:
    title: str
    scan: RadialScan
    segments: tuple[int, ...]
    in_paper: dict[str, str]  # what the paper reports on its own data, by method
    errors: tuple[str, ...] = (ON_BORDER, DELAY)  # keys of ERRORS


@dataclass(frozen=True)
class Outcome:
    """What one method made of one scan."""

    method: str
    magnitude: Array  # [y, x], at the best scale
    nrmse: float
    background: float | None  # None if the body leaves no background
    seconds: float
    cpu_seconds: float


def experiments() -> dict[str, Experiment]:
    brain = drawn_brain()
    return {
        "simulation": Experiment(
            "Simulation, brain",
            RadialScan(matrix=128, coils=32, spokes=216, ordering="uniform180", phantom=brain),
            segments=(8, 6),
            errors=(ON_BORDER, INSIDE_SEGMENT, DELAY),
            in_paper={"T-MUSSELS, 8 segments": "NRMSE 0.031", "T-MUSSELS, 6 segments": "NRMSE 0.034"},
        ),
        "cardiac": Experiment(
            "Cardiac",
            RadialScan(matrix=256, coils=3, spokes=253, ordering="uniform180", phantom=chest_phantom()),
            segments=(6,),
            in_paper={"CG-NUFFT": "2.5 s (MATLAB, i7-4770)", "TrACR": "357 s", "T-MUSSELS, 6 segments": "166 s"},
        ),
        "golden-angle": Experiment(
            "Golden angle, brain",
            RadialScan(matrix=128, coils=14, spokes=201, ordering="golden", phantom=brain),
            segments=(8,),
            in_paper={"T-MUSSELS, 8 segments": "an image like TrACR's"},
        ),
        "partial-fourier": Experiment(
            "Partial Fourier, phantom",
            RadialScan(matrix=128, coils=32, spokes=256, ordering="uniform360", echo=16 / 128),
            segments=(4,),
            in_paper={"T-MUSSELS, 4 segments": "less background than TrACR"},
        ),
    }


def compare_methods(scan: RadialScan, segments: tuple[int, ...]) -> Iterator[Outcome]:
    """Reconstruct one scan by each method, and then the same scan without its errors."""
    kdata = scan.acquire()
    yield reconstruct("CG-NUFFT", scan, kdata, method="none")
    yield reconstruct("TrACR", scan, kdata, method="tracr")
    for n_segments in segments:
        yield reconstruct(f"T-MUSSELS, {n_segments} segments", scan, kdata, method="lowrank", segments=n_segments)
    yield reconstruct(DEFAULT, scan, kdata)
    yield reconstruct(NO_ERROR, scan, scan.acquire(perfect=True), method="none")


def reconstruct(name: str, scan: RadialScan, kdata: KData, **settings: object) -> Outcome:
    started = time.perf_counter()
    cpu_started = time.process_time()
    image = abs(tmussels.reconstruct(kdata.samples, kdata.k[..., ::-1], scan.shape, prior="linear", **settings))
    seconds = time.perf_counter() - started
    cpu_seconds = time.process_time() - cpu_started

    truth = abs(scan.truth())
    (background,) = background_ratios(find_object(truth), image)
    scaled = image * (np.vdot(image, truth) / np.vdot(image, image))
    return Outcome(name, scaled, relative_error(image, truth), background, seconds, cpu_seconds)


def run(experiment: Experiment, picture: Path) -> list[str]:
    """Print the experiment's tables and draw its picture. Return its lines of the summary."""
    n_spokes, n_samples, _ = experiment.scan.k().shape
    print(f"\n{experiment.title}: {n_spokes} spokes of {n_samples} samples, {experiment.scan.coils} coils")
    rows = []
    summary = []
    for error in experiment.errors:
        scan = replace(experiment.scan, errors=ERRORS[error])
        print(f"\n  With {error}")
        print(f"  {'':22}{'NRMSE':>7}{'background':>12}{'seconds':>9}{'CPU':>6}   the paper, on its own data")
        outcomes = []
        for outcome in compare_methods(scan, experiment.segments):
            print(table_line(outcome, experiment.in_paper.get(outcome.method, "")), flush=True)
            outcomes.append(outcome)
        rows.append(draw(f"{experiment.title} (our simulation), with {error}", outcomes, abs(scan.truth())))
        ratios = "".join(f"{mussels_over(rival, outcomes):>15}" for rival in (DEFAULT, "TrACR"))
        summary.append(f"{ratios}   {experiment.title}, with {error.partition(',')[0]}")
    joined(rows, axis=0).save(picture)
    print(f"\n  wrote {picture}")
    return summary


def table_line(outcome: Outcome, in_paper: str) -> str:
    background = "-" if outcome.background is None else f"{outcome.background:.3f}"
    figures = f"{outcome.nrmse:7.3f}{background:>12}{outcome.seconds:9.1f}{outcome.cpu_seconds:6.1f}"
    return f"  {outcome.method:22}{figures}   {in_paper}".rstrip()


def mussels_over(rival: str, outcomes: list[Outcome]) -> str:
    """The NRMSE of each run of T-MUSSELS, as a multiple of the rival's."""
    nrmse = {outcome.method: outcome.nrmse for outcome in outcomes}
    return " and ".join(f"{nrmse[name] / nrmse[rival]:.1f}" for name in nrmse if name.startswith("T-MUSSELS"))


def draw(title: str, outcomes: list[Outcome], truth: Array) -> Image.Image:
    """Each method's image, and under it the difference from the truth."""
    white = window_top(truth)
    images = [Tile(f"{one.method}\nNRMSE {one.nrmse:.3f}", one.magnitude / white) for one in outcomes]
    differences = [Tile("", DIFFERENCE_GAIN * abs(one.magnitude - truth) / white) for one in outcomes]
    difference_title = f"The difference from the true image, times {DIFFERENCE_GAIN}"
    return joined([draw_row(title, images, TILE_SIDE), draw_row(difference_title, differences, TILE_SIDE)], axis=0)


def print_paragraphs(text: str) -> None:
    print("\n\n".join(textwrap.fill(paragraph, 100) for paragraph in text.strip().split("\n\n")))


def main(arguments: list[str] | None = None) -> None:
    chosen = experiments()
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=chosen, default=list(chosen), help="Run these experiments alone.")
    add("--body", metavar="FILE", help="Scan this image in every experiment, as `tmussels simulate --body` does.")
    add("-o", "--output", type=Path, default="paper-output", metavar="DIR", help="The folder for the pictures.")
    args = parser.parse_args(arguments)
    pictures = {name: args.output / f"{name}.png" for name in args.only}
    try:
        body = read_body(args.body, needs_middle_slice=True) if args.body else None
        args.output.mkdir(parents=True, exist_ok=True)
        check_targets(map(str, pictures.values()), args.body)
    except (tmussels.InputError, OSError) as error:
        raise SystemExit(f"error: {error}") from None

    print_paragraphs(INTRODUCTION)
    print(f"\nIn samples, the step is from a shift of {SHIFTS[0]} to {SHIFTS[1]}.")
    print(f"The delay is {RADIAL_DELAY}, as xx, yy and xy.")
    if body:
        print(f"The body in every experiment is {args.body}.")
    small = RadialScan(matrix=32, coils=2, spokes=21)
    reconstruct("a first run, so that no method's time includes the imports", small, small.acquire())

    summary = []
    for name, picture in pictures.items():
        experiment = chosen[name]
        if body:
            experiment = replace(experiment, scan=replace(experiment.scan, phantom=body))
        summary += run(experiment, picture)
    print("\nThe NRMSE of T-MUSSELS alone, as a multiple of that of")
    print(f"{'the default':>15}{'TrACR':>15}", *summary, "", sep="\n")
    print_paragraphs(CONCLUSION)


if __name__ == "__main__":
    main()
