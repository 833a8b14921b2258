"""A network's findings in plain words. A nuisance is named only where it was found."""

from typing import Any

import numpy as np
from scipy import stats

from linocs_ssm.data.messages import listed
from linocs_ssm.networks.graphs import check_selection
from linocs_ssm.networks.pvalues import evidence_in

POWER = 0.8
MANY = 0.04  # of the cells, as outliers


def network_summary(network: Any, fdr: float) -> str:
    found, D = network._operators(), len(network.z)
    title = f" in {network.title}" * bool(network.title)
    basis = f"from {network.n_rows:,.0f} rows, with {counted(network.lags, 'lag')}"
    lines = [f"Network of {counted(D, 'channel')}{title}, {basis}.", *edge_lines(network, fdr, "edge")]
    if network.inputs.z.size:
        supported = (found.pooled["q"][0, :, D:] <= fdr).sum()
        lines.append(f"The inputs have {counted(supported, 'supported edge')} to the channels.")
    if links := np.triu(network.same_step_q_values <= fdr, 1).sum():
        lines.append(f"Within one step there {_be(links)} {counted(links, 'link')}, without direction.")
        if evidence_in(np.triu(network.same_step_z, 1)) > evidence_in(network.z * ~np.eye(D, dtype=bool)):
            lines.append(
                "They carry most of the evidence: the sampling is too slow to show direction. "
                "Sample faster or use smaller bins, and do not rely on the arrows."
            )
    allowed = _allowances(network)
    lines += (
        ["Allowed for:", *(f"  - {line}" for line in allowed)]
        if allowed
        else ["No flaw had to be allowed for."]
    )
    if network.cross_checked:
        lines.append(
            "That does not describe the recording fully, so a plain regression had to confirm each edge."
        )
    lines.append(
        "An edge says that one channel helps to predict another. It need not be a direct connection."
    )
    return "\n".join(lines)


def edge_lines(result: Any, fdr: float, noun: str) -> list[str]:
    """How many edges pass, the strongest of them, and the size that could have been missed."""
    check_selection(fdr, None, None, None)
    labels, tested = result._operators().labels, result.edges.tested & ~np.eye(len(result.z), dtype=bool)
    if not tested.any():
        return ["There is no pair of channels to test."]
    targets, sources = np.nonzero(tested & (result.q_values <= fdr))
    order = np.argsort(-abs(result.z[targets, sources]), kind="stable")
    names = [f"{labels[j]} -> {labels[i]}" for i, j in zip(targets[order], sources[order], strict=True)]
    rate = f"supported at a false discovery rate of {100 * fdr:g}%"
    size = f"{'weight' if noun == 'edge' else noun} of about {detectable_size(result, fdr):.2g}"
    return [
        f"{counted(len(names), noun)} of {tested.sum():,} possible {_be(len(names))} {rate}: "
        f"{listed(names, 5)}."
        if names
        else f"No {noun} is {rate}.",
        f"The data could have shown a standardized {size}.",
    ]


def detectable_size(result: Any, fdr: float) -> float:
    """The standardised weight that a typical pair needs to be reported four times in five."""
    D = len(result.z)
    tested = result.edges.tested & ~np.eye(D, dtype=bool)
    if not tested.any():
        return np.inf
    targets, sources = np.nonzero(tested)
    errors = result.stderr[targets, sources] * result.scales[sources] / result.scales[targets]
    level = min(fdr * (1 + (result.q_values[tested] <= fdr).sum()) / tested.sum(), fdr)
    return float(np.median(errors) * (stats.norm.isf(level / 2) + stats.norm.ppf(POWER)))


def counted(number: Any, noun: str) -> str:
    return f"{number:,} {noun}{'s' * int(number != 1)}"


def _be(number: int) -> str:
    return "is" if number == 1 else "are"


def _allowances(network: Any) -> list[str]:
    def share(name: str) -> str:
        mean = network.removed[name][network.scales > 0].mean()
        amount = f"{mean:.0%}" if mean >= 0.01 else "under 1%"
        return f"{amount} of a channel's variance on average"

    lines = []
    if "channel noise" in network.removed:
        lines.append(f"Each channel's own measurement noise, {share('channel noise')}.")
    if "shared noise" in network.removed:
        sources = counted(network.shared_noise.shape[1], "source")
        lines.append(f"Shared noise from {sources}, such as a common reference, {share('shared noise')}.")
    if network.average_reference:
        lines.append("An average reference: the channels have a constant sum, so their mean is unknown.")
    if "unrecorded drivers" in network.removed:
        drivers, kept = counted(len(network.driver_memory), "unrecorded driver"), network.driver_memory
        memory = listed(f"{own:.2f}" for own in kept)
        lines.append(f"{drivers}, {share('unrecorded drivers')}, with a memory of {memory} from row to row.")
    if "evoked response" in network.removed:
        lines.append(f"An evoked response that the trials share, {share('evoked response')}.")
    if network.trend:
        lines.append(f"Removed first: {network.trend}.")
    flags = np.vstack(network.outliers) if isinstance(network.outliers, list) else network.outliers
    if flags.any():
        rows = (flags.sum(1) > max(flags.shape[1] / 2, 2)).sum()
        artefacts = f", with artefacts across the channels in {counted(rows, 'row')}" * bool(rows)
        lines.append(
            f"Outliers, treated as missing: {counted(flags.sum(), 'cell')} ({flags.mean():.2%}){artefacts}."
            + " So many may be bursts of the signal itself: compare with outliers=False."
            * bool(flags.mean() > MANY)
        )
    return lines
