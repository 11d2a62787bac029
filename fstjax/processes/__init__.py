"""Processes: a model joined to a market, as the risk-neutral, discounted law of its state in Fourier space.

Each model makes its own, so these know the models only as types.
"""

from .base import Generator, Operator, Process, Transition, process_of

__all__ = ["Generator", "Operator", "Process", "Transition", "process_of"]
