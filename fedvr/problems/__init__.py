"""Losses, regularisers, their gradients and constants, and the reference optimum."""
