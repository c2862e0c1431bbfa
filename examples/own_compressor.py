"""Your own compressor. In a scenario: uplink = "own_compressor.py:RandomSigns:8"."""

import numpy as np

import fedvr
from fedvr.testing import check_compressor


class RandomSigns(fedvr.Compressor):
    """Sends k signed sums, each over every k-th value. The signs come from the shared seed."""

    def __init__(self, k: int = 8) -> None:
        self.k = k

    @property
    def omega(self) -> float:
        # Each value is disturbed by the others in its sum.
        return np.ceil(self.dim / self.k) - 1

    def encode(self, vector: np.ndarray, rng: np.random.Generator) -> bytes:
        signs = rng.choice([-1.0, 1.0], self.dim)
        sums = np.bincount(np.arange(self.dim) % self.k, signs * vector)
        return sums.astype("<f4").tobytes()

    def decode(self, data: bytes, rng: np.random.Generator) -> np.ndarray:
        signs = rng.choice([-1.0, 1.0], self.dim)  # the same signs as in encode
        return signs * np.frombuffer(data, "<f4")[np.arange(self.dim) % self.k]


if __name__ == "__main__":
    check_compressor(RandomSigns(8), dim=30)
    print("RandomSigns is unbiased, within its omega, and decodes from its bytes.")
