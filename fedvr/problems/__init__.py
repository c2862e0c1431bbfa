"""Private: losses, regularisers, constants and the reference optimum."""
