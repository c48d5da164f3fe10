"""Runs the frames of a scan side by side, with the same results on any number of cores.

Each frame is a job, and a job only ever waits for earlier jobs. Three rules fix what a job sees:

1. Slices share nothing but the scan's GIRF, and each has a copy. Every job has one turn, in the order of arrival, to
   bring its slice's copy up to date and to add to the GIRF. The fits before that turn get an older version, which
   the job's number fixes, so they need not wait. A series that starts again after its turn passes on what it found at
   the slice's next turn.
2. Within a slice, one job at a time calibrates, and then hands over while it makes its image.
3. That image may show the calibration to be stale. So until it is made, later jobs of the slice may only track and
   make images. If it is stale, they are undone and run again.
"""

import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, Generic, TypeVar

from tmussels.cores import CORES, allowed_cores
from tmussels.engine.checkpoint import Checkpoint
from tmussels.engine.estimators.girf.scan_girf import ScanGirf
from tmussels.engine.girf_versions import SliceGirf
from tmussels.engine.turn import Turn, taking
from tmussels.limits import MIB, buffer_limit
from tmussels.parallel import interruptible

Outcome = TypeVar("Outcome")

MOST_LAG = 32  # jobs by which the GIRF that a fit starts from may be out of date; so many slices can be fitted at once
BYTES_PER_CORE = 128 * MIB  # for frames that are worked on at once. A larger frame is worked on alone.


class Cancelled(BaseException):
    """The scan has been given up. This is no `Exception`, so it does not pass for a failed correction."""


class _Undone(BaseException):
    """An earlier frame has changed the calibration that a job relied on."""


class _Outdated(BaseException):
    """An earlier frame has changed the version of the GIRF that a job was adding to."""


def memory_for_frames() -> int:
    """The bytes that frames may take for the sake of working on several at once."""
    return min(BYTES_PER_CORE * allowed_cores(), buffer_limit() // 4)


class Lane:
    """The jobs of one slice."""

    def __init__(self, first_version: ScanGirf) -> None:
        self.copy = SliceGirf(first_version)
        self.last_turn = -1  # the number of the last job whose version of the GIRF the copy has
        self.open_jobs: deque[Job[Any]] = deque()


class Schedule:
    """The jobs of one scan. Close it after use.

    Unless `side_by_side`, there are no threads, and the jobs run when their outcomes are asked for.
    """

    def __init__(self, side_by_side: bool) -> None:
        # Jobs wait for each other and for idle cores under one lock, which is never held while computing.
        self.changed = threading.Condition(CORES.lock)
        self.is_cancelled = False
        self._cause: BaseException = Cancelled()
        self.n_turns = 0  # that have been taken
        self.n_started = 0
        self.running_bytes = 0
        self.most_bytes = memory_for_frames()
        self.latest_version = ScanGirf()
        self.versions = {-1: self.latest_version}  # of the scan's GIRF after each recent turn, by the job's number
        self._lanes: dict[Hashable, Lane] = {}
        self._last_lane: Lane | None = None
        self._n_jobs = 0
        self._put_off: deque[Job[Any]] = deque()
        self._threads = None
        if side_by_side:  # a job that waits leaves its core to another, which needs a thread of its own
            self._threads = ThreadPoolExecutor(2 * allowed_cores(), thread_name_prefix="frame")

    def lane(self, slice_key: Hashable) -> Lane:
        if slice_key not in self._lanes:
            self._lanes[slice_key] = Lane(self.versions[-1])
        return self._lanes[slice_key]

    def add(self, work: Callable[[], Iterable[Outcome]], lane: Lane, series: Hashable, n_bytes: int) -> "Job[Outcome]":
        """Add a job that takes about `n_bytes` of memory while it runs. `work` may be called more than once."""
        job = Job(self, self._n_jobs, work, lane, series, n_bytes, follows_in_lane=lane is self._last_lane)
        self._n_jobs += 1
        self._last_lane = lane
        with self.changed:
            lane.open_jobs.append(job)
        if self._threads:
            self._threads.submit(job.run_when_there_is_room)
        else:
            self._put_off.append(job)
        return job

    def pass_on(self, version: ScanGirf) -> None:
        """End the current turn, which leaves this version of the GIRF."""
        with self.changed:
            self.latest_version = version
            self.versions[self.n_turns] = version
            if self.n_turns >= MOST_LAG:
                del self.versions[self.n_turns - MOST_LAG]
            self.n_turns += 1
            self.changed.notify_all()

    def finish(self, job: "Job[Any]") -> None:
        """Return once the job has ended."""
        while self._put_off and not job.has_ended:
            self._put_off.popleft().run()
        with suppress(Cancelled):
            self.wait_until(lambda: job.has_ended)
        self.raise_if_cancelled()

    def raise_if_cancelled(self) -> None:
        if self.is_cancelled:
            raise self._cause

    def wait_until(self, condition: Callable[[], bool]) -> None:
        with self.changed:
            if not condition():
                with CORES.waiting():
                    self.changed.wait_for(lambda: self.is_cancelled or condition())
                if self.is_cancelled:
                    raise Cancelled

    def cancel(self, cause: BaseException | None = None) -> None:
        """Make all jobs stop soon, and wake whatever waits for them."""
        with self.changed:
            if cause and not self.is_cancelled:
                self._cause = cause
            self.is_cancelled = True
            CORES.changed.notify_all()
            self.changed.notify_all()

    def close(self) -> None:
        """Give up the jobs that have not ended, and return once their threads have."""
        self.cancel()
        if self._threads:
            self._threads.shutdown(cancel_futures=True)


class Job(Turn, Generic[Outcome]):
    """One frame's work in the engine."""

    def __init__(
        self,
        schedule: Schedule,
        number: int,
        work: Callable[[], Iterable[Outcome]],
        lane: Lane,
        series: Hashable,
        n_bytes: int,
        follows_in_lane: bool,
    ) -> None:
        """`follows_in_lane` says that the scan's job before this one is of the same slice."""
        self._schedule = schedule
        self._number = number
        self._work: Callable[[], Iterable[Outcome]] = work
        self._lane = lane
        self._series = series
        self._n_bytes = n_bytes
        self._follows_in_lane = follows_in_lane
        self._outcomes: deque[Outcome] = deque()
        self._error: Exception | None = None
        self._has_slice = False  # the job may be changing the slice's state
        self._has_handed_over = False
        self._may_hand_over = True
        self._is_final = False  # no image can make the calibration stale
        self._is_certain = False  # no earlier job can undo this one
        self._is_undone = False
        self._checkpoint: Checkpoint | None = None
        self._has_had_turn = False
        self.has_ended = False

    def outcomes(self) -> Iterator[Outcome]:
        """Wait for the job, yield what its work yielded, and then raise what its work raised."""
        self._schedule.finish(self)
        while self._outcomes:
            yield self._outcomes.popleft()
        if self._error:
            raise self._error

    def run_when_there_is_room(self) -> None:
        schedule = self._schedule

        def has_room() -> bool:
            fits = schedule.running_bytes + self._n_bytes <= schedule.most_bytes
            return schedule.n_started == self._number and (fits or not schedule.running_bytes)

        with schedule.changed:
            schedule.wait_until(has_room)
            # Cores fall idle very often, so only the job that is next in line is woken for that.
            CORES.changed.wait_for(lambda: CORES.any_idle() or not schedule.running_bytes or schedule.is_cancelled)
            is_reserved = CORES.reserve()
            schedule.n_started += 1
            schedule.running_bytes += self._n_bytes
            schedule.changed.notify_all()
        with CORES.working(is_reserved):
            self.run()
            with schedule.changed:
                schedule.running_bytes -= self._n_bytes

    def run(self) -> None:
        try:
            with taking(self), interruptible(self._stop_if_unwanted):
                while not self._attempt():
                    self._outcomes.clear()
        except BaseException as error:  # whatever it is, later jobs must not wait for this one's turn
            self._schedule.cancel(error)
        with self._schedule.changed:
            self._work = tuple  # lets go of the frame's samples
            self._lane.open_jobs.remove(self)
            self.has_ended = True
            self._schedule.changed.notify_all()

    def may_be_undone(self, checkpoint: Callable[[], Checkpoint]) -> None:
        if not self._is_certain and not self._checkpoint:
            self._checkpoint = checkpoint()

    def before_tracking(self) -> None:
        if self._is_certain:  # any other job follows its own slice, whose copy of the GIRF is thus up to date
            self.catch_up()

    def before_fit(self) -> None:
        self._become_certain()
        # The GIRF changes most in the first jobs, so the lag grows with the number.
        older = max((self._number - 1) // 2, self._number - MOST_LAG)
        if older > self._lane.last_turn:
            self._take_version(older)

    def catch_up(self) -> None:
        if not self._has_had_turn:
            self._become_certain()
            self._take_version(self._number - 1)
            self._end_turn()

    def add_to_scan_girf(self, add: Callable[[], None], checkpoint: Callable[[], Checkpoint]) -> None:
        if self._has_had_turn:
            add()
            return
        self._become_certain()
        if not self._add_early(add, checkpoint):
            self._take_version(self._number - 1)
            add()  # if this fails, the turn is taken when the job ends
        self._end_turn()

    def hand_over(self, is_final: bool) -> None:
        if not self._may_hand_over:
            return
        with self._schedule.changed:
            self._stop_if_unwanted()
            self._may_hand_over = False
            self._is_final = is_final and self._has_had_turn
            self._has_slice = False
            self._has_handed_over = True
            self._schedule.changed.notify_all()

    def wait_for_earlier(self) -> None:
        self._wait_until(lambda: not self._earlier())
        self._is_certain = True

    def take_back(self) -> None:
        self.wait_for_earlier()
        schedule = self._schedule
        with schedule.changed:
            self._may_hand_over = False
            self._has_handed_over = False
            self._is_final = False
            later = [job for job in self._lane.open_jobs if job is not self and not job._is_certain]
            for job in later:
                job._is_undone = True
                job._has_handed_over = False
            schedule.changed.notify_all()
            schedule.wait_until(lambda: not any(job._has_slice for job in later))
            for job in reversed(later):
                if job._checkpoint:
                    job._checkpoint.restore()
                    job._checkpoint = None

    def _attempt(self) -> bool:
        """Do the work. Returns False if an earlier job has undone it."""
        self._start()
        try:
            error = None
            try:
                for outcome in self._work():
                    self._outcomes.append(outcome)  # one by one, since the outcomes before an error count
            except Exception as raised:
                error = raised
            self.wait_for_earlier()
            self.catch_up()
        except _Undone:
            with self._schedule.changed:
                self._has_slice = False
                self._schedule.changed.notify_all()
            return False
        self._error = error
        return True

    def _start(self) -> None:
        def may_start() -> bool:
            if self._follows_in_lane:
                return all(job._has_handed_over for job in self._earlier())
            return self._is_safe_from_earlier()

        with self._schedule.changed:
            self._schedule.wait_until(may_start)
            self._is_undone = False
            self._has_slice = True
            self._may_hand_over = True
            self._is_certain = self._is_safe_from_earlier()

    def _earlier(self) -> list["Job[Any]"]:
        """The slice's earlier jobs that have not ended."""
        return [job for job in self._lane.open_jobs if job._number < self._number]

    def _is_safe_from_earlier(self) -> bool:
        return all(job._is_final and job._series != self._series for job in self._earlier())

    def _become_certain(self) -> None:
        with self._schedule.changed:
            if not self._is_certain:
                self._wait_until(self._is_safe_from_earlier)
                self._is_certain = True

    def _add_early(self, add: Callable[[], None], checkpoint: Callable[[], Checkpoint]) -> bool:
        """While the GIRF is at rest, call `add` ahead of the turn. If it then changes, undo that and return False."""
        schedule = self._schedule
        with schedule.changed:
            latest = schedule.n_turns - 1
            version = schedule.latest_version
            is_at_rest = latest > 0 and schedule.versions[latest - 1] is version
        if latest == self._number - 1 or not is_at_rest or self._lane.copy.is_changed:
            return False

        def stop_if_outdated() -> None:
            self._stop_if_unwanted()
            if schedule.latest_version is not version:
                raise _Outdated

        self._take_version(latest)
        before = [checkpoint(), Checkpoint(self._lane.copy.girf)]
        try:
            with interruptible(stop_if_outdated):
                add()
            self._wait_until(lambda: schedule.n_turns == self._number or schedule.latest_version is not version)
            stop_if_outdated()
        except (_Outdated, Exception):  # a true failure comes again in the turn
            for state in before:
                state.restore()
            return False
        return True

    def _end_turn(self) -> None:
        version = self._lane.copy.as_version()
        self._lane.last_turn = self._number
        self._has_had_turn = True
        self._schedule.pass_on(version)

    def _take_version(self, number: int) -> None:
        """Bring the slice's copy of the GIRF up to the version after that job's turn."""
        self._wait_until(lambda: self._schedule.n_turns > number)
        if number > self._lane.last_turn:
            self._lane.copy.catch_up(self._schedule.versions[number])
            self._lane.last_turn = number

    def _wait_until(self, condition: Callable[[], bool]) -> None:
        self._schedule.wait_until(lambda: self._is_undone or condition())
        self._stop_if_unwanted()

    def _stop_if_unwanted(self) -> None:
        if self._schedule.is_cancelled:
            raise Cancelled
        if self._is_undone:
            raise _Undone
