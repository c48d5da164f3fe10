"""Does the correction of fields ever do harm? Seeded random spirals, with `fields` on and off."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from processes import check
from systems import HARM, UNEVEN, image_error, print_ratios, random_body
from tqdm import tqdm

from tmussels.engine.data import ImageSize, KData
from tmussels.engine.series import Series
from tmussels.settings import Settings
from tmussels.simulator.hardware import GradientSystem, random_system
from tmussels.simulator.magnet import Magnet
from tmussels.simulator.noncartesian import PathScan

PATHS = ("spiral", "spiral-in")
BODIES = ("no field", "a field", "fat alone", "a field and fat", "a weak field")
GOOD, BLURRED = 1.5, 3.0  # times the error of the same scan with no field and perfect gradients
MOST_HERTZ, MILLISECONDS = 150.0, (2.0, 20.0)


def random_scan(seed: int) -> tuple[str, PathScan]:
    """The paths, the sorts of body and full or thin sampling take turns, and all else is drawn."""
    path, body, rng = PATHS[seed % len(PATHS)], BODIES[seed % len(BODIES)], np.random.default_rng(seed)
    hertz = rng.uniform(0, MOST_HERTZ) * (0.1 if "weak" in body else body.startswith("a field"))
    share, wanted = rng.uniform(0, 2 * np.pi), np.exp(rng.uniform(*np.log(MILLISECONDS)))
    scan = PathScan(
        path=path,
        matrix=int(rng.choice([64, 96, 128])),
        coils=int(rng.choice([1, 2, 4, 8])),
        snr=float(np.exp(rng.uniform(np.log(10), np.log(150)))),
        phantom=random_body(seed, rng),
        system=random_system(seed, rng.uniform(0.2, 1.2)) if rng.uniform() < 0.5 else GradientSystem(),
        seed=seed,
    )
    scan = replace(scan, spokes=int(np.clip(np.ptp(replace(scan, spokes=8).waveform.times) * 8e-3 / wanted, 3, 40)))
    if seed // (len(PATHS) * len(BODIES)) % 2:  # as in real time, with aliasing
        arms, ordering = scan.spokes, str(rng.choice([*UNEVEN, scan.ordering]))
        spokes = arms if ordering == scan.ordering else round(arms * rng.uniform(1.2, 2))
        scan = replace(scan, arms=arms, spokes=spokes, ordering=ordering, thinning=rng.choice([1.5, 2, 3]))
    slower = wanted * 1e3 / np.ptp(scan.waveform.times)
    echo_time = rng.uniform(0.5, 5) + wanted * (path == "spiral-in")
    # At 1.5 T and on the isocentre, fat lies within the range of a shim, and no concomitant field arises.
    magnet = Magnet(
        abs(hertz * np.sin(share)), hertz * np.cos(share), 0, "fat" in body, rng.choice([0, 1.5]), echo_time
    )
    return body, replace(scan, dwell=scan.dwell * slower, ramp=scan.ramp * slower, magnet=replace(magnet, seed=seed))


def error_with(frame: KData, scan: PathScan, settings: Settings) -> tuple[float, bool]:
    """And whether the image came with a warning."""
    result = Series(frame.kind, ImageSize(scan.shape), settings).reconstruct(frame)
    return image_error(result.image, scan.truth()), bool(result.diagnostics.warnings)


def does_no_harm(seeds: range) -> bool:
    """Print the error with the fields on over that with them off, and say whether that was never harmful."""
    ratios, harmed = defaultdict[tuple[str, str], list[float]](list), []
    good, blurred = list[bool](), list[bool]()  # whether each came with a warning
    for seed in tqdm(seeds, unit="scan", leave=False, disable=None):
        body, scan = random_scan(seed)
        frame = scan.acquire()
        (on, warned), (off, _) = (error_with(frame, scan, Settings(fields=each)) for each in ("auto", "off"))
        ideal = error_with(scan.acquire(perfect=True), scan, Settings(method="none"))[0]
        ratios[body, scan.path].append(ratio := on / off)
        good += [warned] * (on < GOOD * ideal)
        blurred += [warned] * (on > BLURRED * ideal)
        if ratio > HARM:
            harmed.append(f"seed {seed}: {ratio:.2f}")

    print_ratios("Fields on over off", ratios, BODIES, PATHS)
    print(f"a warning on {sum(blurred)} of {len(blurred)} blurred images, and {sum(good)} of {len(good)} good ones")
    text = f"the fields make {len(harmed)} of {len(seeds)} scans over {HARM - 1:.0%} worse"
    return check(not harmed, "; ".join([text, *harmed]))
