"""From the user's trials to steps in standard units, and from the fitted operators back."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from linocs_ssm.data.scaling import Scaling
from linocs_ssm.data.trials import Array
from linocs_ssm.varying.rollout import Mixture
from linocs_ssm.varying.steps import Steps


@dataclass(frozen=True)
class Units:
    channels: Scaling
    inputs: Scaling
    offset: bool

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "Units":
        return cls(Scaling(**data["channels"]), Scaling(**data["inputs"]), data["offset"])

    def to_data(self) -> dict[str, Any]:
        return asdict(self)

    def steps(self, trials: Sequence[Array], inputs: Sequence[Array]) -> Steps:
        standard = [self.channels.forward(y) for y in trials], [self.inputs.forward(u) for u in inputs]
        return Steps.of(*standard, self.offset)

    def restore(self, mixture: Mixture) -> tuple[Array, Array, Array]:
        """A (S, D, D), b (S, D) and B (S, D, inputs) of every step, in the user's units."""
        W = mixture.operators
        D, E = W.shape[1], int(self.offset)
        A = mixture.blend(self.channels.matrix(W[:, :, :D]))
        B = mixture.blend(self.channels.matrix(W[:, :, D + E :], self.inputs))
        b = self.channels.backward(mixture.blend(W[:, :, D : D + E].sum(2)))
        return A, b - A @ self.channels.mean - B @ self.inputs.mean, B
