"""How a sparse coder is trained."""

from dataclasses import dataclass

from brainenc.core.errors import one_of, positive_number, whole_number

DEFAULT_STEPS = {"adam": 1500, "paper": 300}
WARM_UP_STEPS = 10
COOLING_STEPS = 25


@dataclass(frozen=True)
class TrainingPlan:
    """See `SparseCoder` for the meanings. `batch_size` and `learning_rate` apply to "adam" alone."""

    optimizer: str = "adam"
    max_steps: int | None = None
    batch_size: int = 2048
    learning_rate: float = 0.8
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("optimizer", self.optimizer, DEFAULT_STEPS)
        checked = {
            "max_steps": None if self.max_steps is None else whole_number("max_steps", self.max_steps, minimum=0),
            "batch_size": whole_number("batch_size", self.batch_size),
            "learning_rate": positive_number("learning_rate", self.learning_rate),
            "seed": whole_number("seed", self.seed, minimum=0),
        }
        for name, value in checked.items():  # as plain Python numbers, which JSON and checkpoints can hold
            object.__setattr__(self, name, value)

    @property
    def n_steps(self) -> int:
        return DEFAULT_STEPS[self.optimizer] if self.max_steps is None else self.max_steps

    def rate_at(self, step: int) -> float:
        """Give a step's learning rate.

        Large early steps order the map; the rate then falls below the batches' noise, to zero.
        """
        warm_up = min(1, (step + 1) / WARM_UP_STEPS)
        cooling = (1 + step / COOLING_STEPS) ** -0.5
        return self.learning_rate * warm_up * cooling * (1 - step / self.n_steps)
