"""A small convolutional network for scikit-learn's 8 × 8 digits.

In a scenario:

    [model]
    loss = "torch"
    module = "digits_cnn.py:DigitsCNN"
    input_shape = [1, 8, 8]
"""

from torch import Tensor, nn


class DigitsCNN(nn.Module):
    """GroupNorm stands in for batch normalisation: it keeps no statistics for clients to share."""

    def __init__(self, classes: int = 10) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 8, 3, padding=1),
            nn.GroupNorm(2, 8),
            nn.ReLU(),
            nn.Conv2d(8, 16, 3, padding=1, stride=2),
            nn.GroupNorm(4, 16),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(16 * 4 * 4, classes),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)
