"""The stacks of maps that a prior spreads over: those of the features, then two for each source that lends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from torch import Tensor, nn

from brainenc.features.layout import FeatureLayout
from brainenc.heads.loans import Loan
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.ridge.prior import as_maps


@dataclass(frozen=True)
class PriorLayout:
    """The features' own `stacks`, with their `names` for reports and the `kinds` by which loans are matched."""

    stacks: list[MapStack]
    names: list[str]
    kinds: list[str]

    @classmethod
    def of(cls, features: nn.Module, shape: tuple[int, ...]) -> Self:
        layout = FeatureLayout(features, shape)
        return cls(layout.stacks, layout.stack_names, layout.stack_kinds)

    @property
    def width(self) -> int:
        return sum(stack.width for stack in self.stacks)

    def all_stacks(self, loans: Sequence[Loan]) -> list[MapStack]:
        return self.stacks + [stack for loan in loans for stack in loan.stacks(self.stacks)]

    def all_names(self, loans: Sequence[Loan]) -> list[str]:
        return self.names + [f"from {loan.name}" for loan in loans for _ in loan.stacks(self.stacks)]

    def maps(self, features: Tensor, loans: Sequence[Loan]) -> list[Tensor]:
        """Turn features (n, n_features) into the maps (n, channels, cells) of `all_stacks`."""
        own = as_maps(features, self.stacks)
        return own + [borrowed for loan in loans for borrowed in loan.maps(own, self.stacks, self.kinds)]
