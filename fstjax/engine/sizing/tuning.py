"""The constants of an American's error estimate. `benchmarks/tuning.py` fits them to seeded draws."""

TIME_SAFETY = 2.0
"""The error in time, over the change at a lower order."""
SMOOTH_RINGING, ROUGH_RINGING = 0.16, 0.16
"""That from the payoff's kink, over the values' second difference at the spot: with a diffusion, and without."""
SMOOTH_BOUNDARY, ROUGH_BOUNDARY = 0.07, 0.3
"""Likewise for the error next to the exercise boundary, over the second difference there."""
