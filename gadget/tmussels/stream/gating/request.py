"""What the settings and the header ask of gating."""

from dataclasses import dataclass, replace

from tmussels.limits import MAX_PHASES
from tmussels.mrd.header import Header
from tmussels.mrd.header_writer import counter_limit, with_limits
from tmussels.settings import Settings, read_number

# Siemens' converter writes this user parameter only for a scan that is gated retrospectively by the heart.
_PHASES_PARAMETER = "retrogatedimages"


@dataclass(frozen=True)
class GatingRequest:
    """A count of 0 asks for no gating by that rhythm."""

    n_phases: int
    n_states: int

    @classmethod
    def of(cls, header: Header, settings: Settings) -> "GatingRequest":
        n_phases = settings.cardiac if isinstance(settings.cardiac, int) else 0
        if settings.cardiac == "auto":
            announced = int(read_number(header.parameters.get(_PHASES_PARAMETER, "")) or 0)
            n_phases = min(announced, MAX_PHASES) if announced > 1 else 0
        return cls(n_phases, settings.breathing if isinstance(settings.breathing, int) else 0)

    @property
    def rhythms(self) -> list[str]:
        """The names of the settings that are to be followed."""
        return [name for name, count in (("cardiac", self.n_phases), ("breathing", self.n_states)) if count]

    def announced_in(self, header: Header) -> Header:
        """Return the header with an XML whose limits announce the bins, for a file of binned readouts."""
        counts = {"phase": self.n_phases, "repetition": self.n_states}
        limits = {name: counter_limit(count) for name, count in counts.items() if count}
        return replace(header, xml=with_limits(header.xml, limits)) if limits else header
