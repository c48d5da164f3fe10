"""Every message goes on in its order, and an imaging readout waits for the correction of its frame."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator

from tmussels.mrd.messages import Message, Readout, Waveform
from tmussels.stream.binning.held import HeldFrame, HeldReadout, Key
from tmussels.stream.images.reconstruction import Output, Reconstruction
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.readouts import gridding
from tmussels.stream.readouts.readouts import corrected, shortfalls
from tmussels.stream.readouts.waiting_room import WaitingRoom


class Relay:
    """Readouts are known by their number among the scan's readouts. Close it after use."""

    def __init__(self, notes: OperatorLog, for_gridding: bool) -> None:
        self._notes, self._for_gridding = notes, for_gridding
        self._room = WaitingRoom()
        self._queue: deque[int] = deque()  # readouts by their number; other messages count down from -1
        self._readouts = self._others = 0
        self._sorted = -1  # the last readout up to which it is known which are for images
        self._keys: dict[int, Key] = {}  # of those that await their frame
        self._repetitions: dict[Key, dict[int, int]] = {}  # of the same readouts
        self._done: set[int] = set()  # corrected, and not yet sent
        # Gadgetron's trigger crashes on waveforms that come with no image data, so they wait for the first of that.
        self._is_open = not for_gridding
        self.failure: Exception | None = None  # of the stream itself

    def keeping(self, messages: Iterable[Message]) -> Iterator[Message]:
        try:
            for message in messages:
                if isinstance(message, Readout):
                    place, self._readouts = self._readouts, self._readouts + 1
                else:
                    place = self._others = self._others - 1
                self._room.put(place, message)
                self._queue.append(place)
                yield message
        except Exception as error:
            self.failure = error
            raise

    def hold(self, readout: HeldReadout) -> None:
        """Each imaging readout, in order, on its way into a frame."""
        for source in readout.sources():
            self._keys[source.number], self._sorted = readout.key, source.number
            self._repetitions.setdefault(readout.key, {})[source.number] = readout.repetition

    def correcting(self, frames: Iterable[Reconstruction]) -> Iterator[Output]:
        """Each frame, for the reports, and then the messages that it lets go."""
        for frame in frames:
            self._correct(frame)
            yield frame
            yield from self.ready()

    def settle(self, frame: HeldFrame) -> None:
        """No more will come of this frame, nor of the earlier readouts that framing has passed over."""
        first = frame.readouts[0]
        waiting = self._repetitions.get(first.key, {})
        still_open = {repetition for number, repetition in waiting.items() if number > first.number}
        still_open.discard(first.repetition)
        passed = [number for number, own in waiting.items() if number < first.number and own not in still_open]
        self._give_up([*passed, *(source.number for readout in frame.readouts for source in readout.sources())])

    def ready(self) -> Iterator[Message]:
        """What can go on now."""
        return self._front() if self._is_open else iter(())

    def rest(self) -> Iterator[Message]:
        """All that has come so far, corrected or not."""
        self._give_up(list(self._keys))
        self._sorted = self._readouts
        return (message for message in self._front() if self._is_open or not isinstance(message, Waveform))

    def close(self) -> None:
        self._room.close()

    def _front(self) -> Iterator[Message]:
        while self._queue and self._queue[0] <= self._sorted and self._queue[0] not in self._keys:
            place = self._queue.popleft()
            message = self._room.get(place)
            self._room.drop(place)
            if self._for_gridding and isinstance(message, Readout) and place not in self._done:
                message = gridding.set_aside(message)
            self._done.discard(place)
            yield message

    def _correct(self, frame: Reconstruction) -> None:
        """Where frames overlap, a readout keeps what the first of them found."""
        for warning in shortfalls(frame.diagnostics):
            self._notes.warn_of_frame(warning)
        if not frame.trajectories or (frame.failed and not self._for_gridding):  # which needs weights all the same
            return
        lines: Counter[int] = Counter()
        for number, traj, factor in frame.trajectories():
            if number in self._keys:
                original = self._room.get(number)
                assert isinstance(original, Readout)
                readout = corrected(original, traj, factor)
                if self._for_gridding:
                    gridding.count(readout, int(frame.image.head["repetition"]), lines)
                self._room.drop(number)
                self._room.put(number, readout)
                self._done.add(number)
                self._release(number)
                self._is_open = True

    def _give_up(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            if number in self._keys:
                self._release(number)
                fate = "are kept from the gridding" if self._for_gridding else "go on unchanged"
                self._notes.warn_of_frame(f"imaging readouts that got no correction {fate}")

    def _release(self, number: int) -> None:
        del self._repetitions[self._keys.pop(number)][number]
