"""What a theorem promises for one scenario."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Guarantee:
    """E[Ψᵏ] ≤ rateᵏ·start + floor, for a Lyapunov function Ψ ≥ |x − x*|²."""

    theorem: str
    rate: float
    start: float
    floor: float = 0.0
    broken: tuple[str, ...] = ()
    """The theorem's assumptions that the scenario breaks, a sentence each."""

    def bound(self, round: int) -> float:
        return self.rate**round * self.start + self.floor
