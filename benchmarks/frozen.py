"""Freeze the results of small scans of every kind, and check later that the code still gives them.

    python benchmarks/frozen.py make DIR [PATTERN...]
    python benchmarks/frozen.py check DIR [PATTERN...]

A pattern is a part of a scan's name, such as radial, lowrank, shots, girf, spiral, fields, epi, stack, volume, series,
readouts or arrays. `check` only reads DIR, so several may run at once. It exits with 1 on any difference.

Only the public interface is used, so the results can be made by an earlier commit:

    git worktree add ../earlier COMMIT
    PYTHONPATH=../earlier/gadget python benchmarks/frozen.py make DIR
"""

import argparse
import json
import math
import shutil
import tempfile
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import ismrmrd
import numpy as np
from frozen_scans import SCANS, Scan, command, read_rows, samples_of, trajectory_of

import tmussels

LIMIT = 1e-4  # of an array's peak; for a single number, of itself or of 1
TIMINGS = ("seconds", "timings")


@dataclass
class Outcome:
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)  # as JSON holds them


def run(scan: Scan, folder: Path) -> Outcome:
    runner = {"recon": run_recon, "learn": run_learn, "arrays": run_arrays}[scan.door]
    with tempfile.TemporaryDirectory() as scratch:
        outcome = runner(scan, folder, Path(scratch))
        text = json.dumps(outcome.facts)
        text = text.replace(scratch, "OUT").replace(str(folder), "IN")
    return Outcome(outcome.arrays, json.loads(text))


def run_recon(scan: Scan, folder: Path, scratch: Path) -> Outcome:
    options = [word.format(folder=folder, scratch=scratch) for word in scan.options.split()]
    settings = [f"--set={setting}" for setting in ["output=complex", *scan.settings.split()]]
    report = scratch / "report.json"
    command("recon", folder / "raw.h5", "-o", scratch / "out.h5", "--report", report, *options, *settings)
    outcome = Outcome()
    outcome.facts["report"] = json.loads(report.read_text(), object_hook=without_timings)
    del outcome.facts["report"]["release"]
    for path in sorted(scratch.glob("*.h5")):
        add_images(outcome, path)
        add_readouts(outcome, path)
    return outcome


def run_learn(scan: Scan, folder: Path, scratch: Path) -> Outcome:
    command("learn", *sorted(folder.glob("*.h5")), "-o", scratch / "girf.npz")
    outcome = Outcome()
    with np.load(scratch / "girf.npz") as stored:
        for name, array in stored.items():
            if np.issubdtype(array.dtype, np.number):
                outcome.arrays[name] = array
            else:
                outcome.facts[name] = array.astype(str).tolist()
    return outcome


def run_arrays(scan: Scan, folder: Path, scratch: Path) -> Outcome:
    rows = read_rows(folder / "raw.h5")
    ksp = np.stack([samples_of(row) for row in rows], axis=1)
    coord = np.stack([trajectory_of(row) for row in rows])[..., ::-1] * scan.matrix
    settings: dict[str, Any] = dict(setting.split("=") for setting in scan.settings.split())
    settings["dwell"] = float(rows["head"]["sample_time_us"][0])
    image = tmussels.reconstruct(ksp, coord, **settings)
    estimate = tmussels.estimate_errors(ksp, coord, **settings)
    model = tmussels.forward_model(ksp, coord, **settings)
    back = model.H(ksp)
    outcome = Outcome({"image": image, "adjoint": back, "forward": model(back)})
    for name in ("delay", "applied", "complete", "offset"):
        outcome.facts[name] = getattr(estimate, name)
    for name in ("coord", "factors", "sample_factors", "fieldmap"):
        if getattr(estimate, name) is not None:
            outcome.arrays[name] = getattr(estimate, name)
    return outcome


def add_images(outcome: Outcome, path: Path) -> None:
    with h5py.File(path, "r") as file:
        for name, series in file["dataset"].items():
            if not name.startswith("image"):
                continue
            pixels = series["data"][:]
            if pixels.dtype.names:
                pixels = pixels["real"] + 1j * pixels["imag"]
            outcome.arrays[name] = pixels
            attributes = [dict(ismrmrd.Meta.deserialize(text)) for text in series["attributes"]]
            outcome.facts[name] = {"attributes": attributes, "headers": plain(series["header"][:])}


def add_readouts(outcome: Outcome, path: Path) -> None:
    with h5py.File(path, "r") as file:
        if "data" not in file["dataset"]:
            return
        rows = file["dataset/data"][:]
    outcome.arrays[f"{path.stem} data"] = np.concatenate(rows["data"]).view(np.complex64)
    outcome.arrays[f"{path.stem} traj"] = np.concatenate(rows["traj"])
    outcome.facts[f"{path.stem} headers"] = plain(rows["head"])


def plain(records: np.ndarray) -> Any:
    """Structured records as a list for each field."""
    if not records.dtype.names:
        return records.tolist()
    return {name: plain(records[name]) for name in records.dtype.names}


def without_timings(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in fields.items() if name not in TIMINGS}


def array_difference(old: np.ndarray | None, new: np.ndarray | None) -> float:
    """The largest, as a share of the peak."""
    if old is None or new is None or old.shape != new.shape or old.dtype != new.dtype:
        return math.inf
    if np.array_equal(old, new, equal_nan=True):
        return 0.0
    difference = np.abs(new.astype(complex) - old).max()
    share = float(difference) / max(float(np.abs(old).max()), 1e-30)
    return math.inf if math.isnan(share) else share


def first_difference(old: Any, new: Any, key: str = "") -> str | None:
    if isinstance(old, dict) and isinstance(new, dict):
        if lone := sorted(old.keys() ^ new.keys()):
            return f"{key}.{lone[0]} is {'gone' if lone[0] in old else 'new'}"
        found = (first_difference(old[name], new[name], f"{key}.{name}") for name in old)
        return next(filter(None, found), None)
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        found = (first_difference(old[index], new[index], f"{key}[{index}]") for index in range(len(old)))
        return next(filter(None, found), None)
    if old == new or are_close(old, new):
        return None
    return f"{key} was {old!r:.200}, is {new!r:.200}"


def are_close(old: Any, new: Any) -> bool:
    """Whether both are numbers that agree. Attributes hold theirs as text, and whole numbers must be equal."""
    if type(old) is not type(new) or not isinstance(old, float | str):
        return False
    try:
        return bool(np.isclose(float(new), float(old), rtol=LIMIT, atol=LIMIT, equal_nan=True))
    except ValueError:
        return False


def described(outcome: Outcome) -> str:
    """What shows which branches a scan has reached."""
    if "report" not in outcome.facts:
        return " ".join(outcome.facts.get("applied", []))
    frames = outcome.facts["report"]["frames"]
    stages = dict.fromkeys("+".join(frame["applied"]) or "nothing" for frame in frames)
    counts = [f"{sum(bool(frame[name]) for frame in frames)} {name}" for name in ("learnt", "temporal", "warnings")]
    return f"{', '.join(stages)}; {len(frames)} frames, {', '.join(counts)}"


def make(scan: Scan, folder: Path) -> tuple[bool, str]:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    scan.write(folder)
    outcome = run(scan, folder)
    np.savez(folder / "arrays.npz", **outcome.arrays)
    (folder / "facts.json").write_text(json.dumps(outcome.facts))
    return True, described(outcome)


def check(scan: Scan, folder: Path) -> tuple[bool, str]:
    with np.load(folder / "arrays.npz") as stored:
        old = Outcome(dict(stored), json.loads((folder / "facts.json").read_text()))
    new = run(scan, folder)
    names = sorted(old.arrays.keys() | new.arrays.keys())
    shares = {name: array_difference(old.arrays.get(name), new.arrays.get(name)) for name in names}
    worst = max(names, key=shares.__getitem__)
    pixels_agree = shares[worst] <= LIMIT
    pixels = f"pixels {shares[worst]:.1e}" + ("" if pixels_agree else f" ({worst})")
    difference = first_difference(old.facts, new.facts)
    report = f"report differs: {difference.lstrip('.')}" if difference else "report agrees"
    return pixels_agree and not difference, f"{pixels}, {report}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["make", "check"])
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("patterns", nargs="*", default=[""], metavar="PATTERN")
    args = parser.parse_args()
    for pattern in args.patterns:
        if not any(pattern in name for name in SCANS):
            parser.error(f"no scan's name holds {pattern!r}")
    names = [name for name in SCANS if any(pattern in name for pattern in args.patterns)]
    action = make if args.action == "make" else check
    failures = 0
    for name in names:
        start = time.perf_counter()
        try:
            passed, line = action(SCANS[name], args.folder.resolve() / name)
        except Exception as error:
            passed, line = False, f"{type(error).__name__}: {error}"
        failures += not passed
        print(f"{'ok  ' if passed else 'FAIL'} {name:34} {time.perf_counter() - start:5.1f} s  {line}", flush=True)
    print(f"{failures} of {len(names)} failed; {time.process_time():.0f} s of CPU; {Path(tmussels.__file__).parent}")
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
