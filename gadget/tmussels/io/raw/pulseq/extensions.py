"""Reads the labels and the rotations that a sequence's blocks carry as extensions."""

import logging

import numpy as np

from tmussels.exceptions import InputError
from tmussels.io.raw.pulseq.tables import SeqFile, Table
from tmussels.io.raw.quaternions import rotation_matrices
from tmussels.mrd.messages import Array
from tmussels.settings import quoted, read_number

log = logging.getLogger(__name__)

# The last three need no code, because they move no sample.
_SUPPORTED = ("LABELSET", "LABELINC", "ROTATIONS", "TRIGGERS", "DELAYS", "RF_SHIMS")
_MAX_PER_BLOCK = 256  # The limit also ends a list that loops.


class Extensions:
    """Every use of an extension by a block. In the file, each block points to a linked list of such uses."""

    def __init__(self, file: SeqFile, blocks: Table) -> None:
        _check_supported(file)
        links = file.table("EXTENSIONS")
        use_blocks, use_rows = _follow_links(links, blocks)
        self._file = file
        self._n_blocks = len(blocks)
        self._blocks = use_blocks  # [use]
        self._types = links["type"][use_rows]  # [use]
        self._references = links["ref"][use_rows]  # [use]: an ID in the extension's own table
        undefined = np.setdiff1d(self._types, list(file.extensions.values()))
        if len(undefined):
            raise InputError(f"it uses an extension of type {undefined[0]:g}, which it does not define; is it cut?")

    def rotations(self) -> tuple[Array, Array]:
        """Return matrices [rotation, axis, channel], starting with the identity, and each block's rotation [block]."""
        table = self._file.table("extension ROTATIONS", "w x y z")
        stored = np.column_stack([table[name] for name in "wxyz"])
        quaternions = np.vstack([(1, 0, 0, 0), stored])
        lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
        if not lengths.all():
            raise InputError("one of its rotations is all zeros")
        blocks, rows = self._uses("ROTATIONS", table)
        rotation_index = np.zeros(self._n_blocks, int)
        rotation_index[blocks] = rows + 1
        return rotation_matrices(quaternions / lengths), rotation_index

    def labels(self, blocks: Array) -> dict[str, Array]:
        """Return each label's value [block] in these blocks. Within a block, LABELSET acts before LABELINC."""
        sets = self._label_commands("LABELSET")
        increments = self._label_commands("LABELINC")
        no_commands = (np.empty(0, int), np.empty(0))
        labels = {}
        for name in {*sets, *increments}:
            set_blocks, values = sets.get(name, no_commands)
            increment_blocks, steps = increments.get(name, no_commands)
            step_of_block = np.bincount(increment_blocks, steps, self._n_blocks)
            steps_before = np.append(0, np.cumsum(step_of_block))  # [block + 1]
            # A label is the value that was last set, plus the increments since.
            baselines = np.append(0, values - steps_before[set_blocks])
            n_sets = np.searchsorted(set_blocks, blocks, "right")
            labels[name] = baselines[n_sets] + steps_before[blocks + 1]
        return labels

    def _label_commands(self, extension: str) -> dict[str, tuple[Array, Array]]:
        """Return, by label, the blocks [command] in rising order and the values [command]."""
        section = f"extension {extension}"
        lines = self._file.lines(section)
        for words in lines:
            if len(words) != 3 or None in map(read_number, words[:2]):
                raise InputError(f"extension {extension} has the line {quoted(' '.join(words))}, which is no label")
        ids = np.array([read_number(words[0]) for words in lines], float)
        blocks, rows = self._uses(extension, Table(section, {"id": ids}))
        values = np.array([read_number(words[1]) for words in lines], float)[rows]
        names = np.array([words[2] for words in lines], str)[rows]
        return {name: (blocks[names == name], values[names == name]) for name in np.unique(names).tolist()}

    def _uses(self, extension: str, table: Table) -> tuple[Array, Array]:
        """Return the blocks [use] that have this extension, in rising order, and their rows [use] in its table."""
        uses = np.flatnonzero(self._types == self._file.extensions.get(extension, np.nan))
        uses = uses[np.argsort(self._blocks[uses], kind="stable")]
        return self._blocks[uses], table.rows(self._references[uses])


def _check_supported(file: SeqFile) -> None:
    for name in file.words("RequiredExtensions"):
        if name not in _SUPPORTED:
            raise InputError(f"it requires the extension {quoted(name)}, which is not supported")
    for name in file.extensions:
        if name not in _SUPPORTED:
            log.warning("ignoring the sequence's extension %s, which is not supported", quoted(name))


def _follow_links(links: Table, blocks: Table) -> Array:
    """Walk along all blocks' lists at once. Returns [(block, row in `links`), use]."""
    open_blocks = np.flatnonzero(blocks["ext"])
    ids = blocks["ext"][open_blocks]
    found = [np.empty((2, 0), int)]
    while len(open_blocks):
        if len(found) > _MAX_PER_BLOCK:
            raise InputError(f"a block's list of extensions is over the limit of {_MAX_PER_BLOCK}")
        rows = links.rows(ids)
        found.append(np.stack([open_blocks, rows]))
        next_ids = links["next"][rows]
        open_blocks = open_blocks[next_ids != 0]
        ids = next_ids[next_ids != 0]
    return np.concatenate(found, 1)
