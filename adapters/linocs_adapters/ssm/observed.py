"""What a latent model's emissions accept."""

from typing import Any

import numpy as np

from linocs_adapters.ssm import repairs
from linocs_adapters.ssm.arguments import Data
from linocs_adapters.ssm.host import ssm
from linocs_ssm.data.messages import listed, warn

stock = ssm.emissions


def check_dimensions(emissions: Any, N: int, D: int) -> None:
    name = emissions.lower() if isinstance(emissions, str) else ""
    if name.endswith("_id") and N != D:
        raise ValueError(f"emissions={name!r} shows each latent in one channel, so D={D} must equal N={N}.")
    if name.endswith(("_orthog", "_nn")) and N <= D:
        raise ValueError(
            f"emissions={name!r} needs fewer latent dimensions than channels, but D={D} and N={N}. Lower D, "
            f"or use emissions={name.rsplit('_', 1)[0]!r}, which allows D to equal N."
        )


def check_observations(emissions: Any, data: Data, lags: int, learning: bool) -> Data:
    """Refuse what ssm's Laplace-EM cannot take, and give counts the integer type that it asks for."""
    for number, rows in enumerate(data.datas):
        if len(rows) <= lags:
            raise ValueError(
                f"trial {number} of datas has only {len(rows)} row(s), and ssm's posterior over the latents "
                f"needs {lags + 1}. Leave that trial out."
            )
    binary = isinstance(emissions, stock._BernoulliEmissionsMixin)
    if binary or isinstance(emissions, stock._PoissonEmissionsMixin):
        for number, (rows, mask) in enumerate(zip(data.datas, data.masks, strict=True)):
            wrong = mask & ((rows != rows.round()) | (rows < 0) | (binary & (rows > 1)))
            if wrong.any():
                row, channel = np.argwhere(wrong)[0]
                raise ValueError(
                    f"trial {number} of datas holds {rows[row, channel]:g} at row {row}, channel {channel}, "
                    f"but these emissions take {'0 or 1' if binary else 'counts'}. Use Gaussian ones instead."
                )
        return data._replace(datas=[rows.round().astype(int) for rows in data.datas])
    rows, mask = np.vstack(data.datas), np.vstack(data.masks)
    flat = rows.max(0, where=mask, initial=-np.inf) <= rows.min(0, where=mask, initial=np.inf)
    if learning and flat.all():
        raise ValueError("Every channel is constant or missing, so there are no dynamics to fit.")
    if (
        learning
        and (constant := flat & mask.any(0)).any()
        and type(emissions) is not repairs.GaussianEmissions
    ):
        raise ValueError(
            f"These channels are constant, so their noise variance would shrink without end: "
            f"{listed(np.flatnonzero(constant))}. Leave them out of datas, or use emissions='gaussian'."
        )
    if learning and flat.any():
        warn(f"These channels are constant or missing, and show no latent: {listed(np.flatnonzero(flat))}.")
    return data
