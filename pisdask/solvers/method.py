"""What the iteration loop needs from a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from pisdask.operators.compiled import Floats
from pisdask.solvers.problem import Problem


@dataclass(frozen=True)
class Weights:
    sparsity: float = 0.0
    smoothness: float = 0.0


class Method(ABC):
    """A method's state on one problem."""

    regularised: ClassVar[bool]  # whether it has weights, and settles instead of needing an early stop

    @abstractmethod
    def __init__(self, problem: Problem, weights: Weights) -> None: ...

    @classmethod
    def spread(cls, weights: Weights) -> int:
        """By how many pixels the method's own smoothing widens the PSF."""
        return 0

    @abstractmethod
    def step(self) -> None: ...

    @abstractmethod
    def image(self) -> Floats:
        """`f + b` in the data's window."""

    @abstractmethod
    def prediction(self) -> Floats:
        """`H f + b` in the data's window."""
