"""`output=readouts`: every message goes on in its order, and an imaging readout waits for its frame's correction."""

import io
from collections import Counter, deque
from collections.abc import Iterable, Iterator

from tmussels.limits import MIB
from tmussels.mrd.messages import Message, Readout, Waveform
from tmussels.mrd.protocol import CLOSE
from tmussels.mrd.wire import Reader, encode
from tmussels.spill import SpillStore
from tmussels.stream.binning.held import HeldFrame, HeldReadout, Key
from tmussels.stream.images.reconstruction import Output, Reconstruction
from tmussels.stream.operator_log import OperatorLog
from tmussels.stream.readouts import gridding
from tmussels.stream.readouts.corrections import CorrectionStore, omission_warnings

# Bytes of waiting messages in memory. The rest of a volume waits on disk, since the correction holds a copy already.
MESSAGES_IN_MEMORY = 128 * MIB
# Bytes of waiting corrections in memory. A correction has no coil axis, and so is far smaller than its readout.
CORRECTIONS_IN_MEMORY = 16 * MIB


class Relay:
    """Queues a scan's messages, and lets each go once the message and all before it are final. Close it after use.

    A readout is known by its number among the scan's readouts. Other messages are numbered downwards from -1.
    With `for_gridding`, the readouts leave in the form that Gadgetron's gridding demands.
    """

    def __init__(self, notes: OperatorLog, for_gridding: bool) -> None:
        self._notes = notes
        self._for_gridding = for_gridding
        self._messages = SpillStore(MESSAGES_IN_MEMORY, _array_bytes, encode, _decode)
        self._corrections = CorrectionStore(CORRECTIONS_IN_MEMORY)
        self._queue: deque[int] = deque()  # the numbers of the messages that have not left, in their order
        self._n_readouts = 0
        self._n_other_messages = 0
        self._last_sorted = -1  # up to this readout it is known which readouts are for images
        self._pending: dict[int, Key] = {}  # the imaging readouts that await their frame, each with its series
        self._pending_repetitions: dict[Key, dict[int, int]] = {}  # the same readouts by series, with their repetition
        self._gridding_counters: dict[int, tuple[int, int]] = {}  # (line, repetition) of each corrected readout
        # Gadgetron's trigger crashes on waveforms that come with no image data, so all waits for the first image data.
        self._may_send = not for_gridding
        self.failure: Exception | None = None  # raised by the input stream itself

    def enqueue(self, messages: Iterable[Message]) -> Iterator[Message]:
        """Yield the messages, and queue each one on its way."""
        try:
            for message in messages:
                number = self._next_number(message)
                self._messages.put(number, message)
                self._queue.append(number)
                yield message
        except Exception as error:
            self.failure = error
            raise

    def hold(self, readout: HeldReadout) -> None:
        """Hold an imaging readout back until its frame is done. Call this for each imaging readout, in order."""
        repetitions = self._pending_repetitions.setdefault(readout.key, {})
        for source in readout.sources():
            self._pending[source.number] = readout.key
            repetitions[source.number] = readout.repetition
            self._last_sorted = source.number

    def correct(self, frames: Iterable[Reconstruction]) -> Iterator[Output]:
        """Yield each frame, for the reports, and then the messages that the frame's correction lets go."""
        for frame in frames:
            self._take_corrections(frame)
            yield frame
            yield from self.ready()

    def close_frame(self, frame: HeldFrame) -> None:
        """Stop waiting for the readouts of a finished frame, and for earlier readouts that binning has passed over."""
        first = frame.readouts[0]
        pending = self._pending_repetitions.get(first.key, {})
        open_repetitions = {repetition for number, repetition in pending.items() if number > first.number}
        open_repetitions.discard(first.repetition)
        numbers = []
        for number, repetition in pending.items():
            if number < first.number and repetition not in open_repetitions:
                numbers.append(number)
        for readout in frame.readouts:
            numbers.extend(source.number for source in readout.sources())
        self._give_up(numbers)

    def ready(self) -> Iterator[Message]:
        """Yield the messages that can go on now."""
        if self._may_send:
            yield from self._dequeue()

    def flush(self) -> Iterator[Message]:
        """Yield all messages that have come so far, corrected or not."""
        self._give_up(list(self._pending))
        self._last_sorted = self._n_readouts
        for message in self._dequeue():
            if self._may_send or not isinstance(message, Waveform):
                yield message

    def close(self) -> None:
        self._messages.close()
        self._corrections.close()

    def _next_number(self, message: Message) -> int:
        if isinstance(message, Readout):
            self._n_readouts += 1
            return self._n_readouts - 1
        self._n_other_messages += 1
        return -self._n_other_messages

    def _dequeue(self) -> Iterator[Message]:
        """Yield messages from the front of the queue, up to the first readout that is not final."""
        while self._queue:
            number = self._queue[0]
            if number > self._last_sorted or number in self._pending:
                return
            self._queue.popleft()
            message = self._messages.get(number)
            self._messages.remove(number)
            if isinstance(message, Readout):
                message = self._outgoing(number, message)
            yield message

    def _outgoing(self, number: int, readout: Readout) -> Readout:
        """Return a readout in the form in which it leaves."""
        readout = self._corrections.apply(number, readout)
        if not self._for_gridding:
            return readout
        if number not in self._gridding_counters:
            return gridding.flagged_as_noise(readout)
        line, repetition = self._gridding_counters.pop(number)
        gridding.set_counters(readout, line, repetition)
        return readout

    def _take_corrections(self, frame: Reconstruction) -> None:
        for warning in omission_warnings(frame.diagnostics):
            self._notes.warn_of_frame(warning)
        if frame.failed and not self._for_gridding:  # the gridding needs density weights even for a failed frame
            return
        numbers = self._corrections.add(frame, wanted=self._pending)
        if self._for_gridding and numbers:
            self._assign_gridding_counters(numbers, int(frame.image.head["repetition"]))
        for number in numbers:
            self._release(number)
            self._may_send = True

    def _assign_gridding_counters(self, numbers: Iterable[int], repetition: int) -> None:
        """Number a frame's readouts as the lines 0, 1, 2... of one repetition, separately for each average."""
        n_lines: Counter[int] = Counter()
        for number in numbers:
            average = int(self._messages.get(number).head["idx"]["average"])
            self._gridding_counters[number] = (n_lines[average], repetition)
            n_lines[average] += 1

    def _give_up(self, numbers: Iterable[int]) -> None:
        """Let the readouts that are still pending go on without a correction."""
        outcome = "are kept from the gridding" if self._for_gridding else "go on unchanged"
        for number in numbers:
            if number in self._pending:
                self._release(number)
                self._notes.warn_of_frame(f"imaging readouts that got no correction {outcome}")

    def _release(self, number: int) -> None:
        key = self._pending.pop(number)
        del self._pending_repetitions[key][number]


def _array_bytes(message: Message) -> int:
    if isinstance(message, Readout) and message.traj is not None:
        return message.data.nbytes + message.traj.nbytes
    return message.data.nbytes


def _decode(encoded: bytes) -> Message:
    (message,) = Reader(io.BytesIO(encoded + CLOSE))
    assert isinstance(message, Message)
    return message
