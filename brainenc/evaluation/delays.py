"""How each voxel's response is spread over the delays of a model of time series."""

from collections.abc import Sequence

import numpy as np

from brainenc.core.arrays import known_median
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel


def delay_shares(by_delay: Sequence[np.ndarray]) -> np.ndarray:
    """Split a response among the delays: (n_delays, n_voxels), which sum to 1.

    `by_delay` has the predictions (n, n_voxels) for the same stimuli at each delay alone. A delay's share is the
    regression of its predictions on their sum. If all delays have the same tuning, it is the impulse response.
    """
    centred = [responses - responses.mean(0) for responses in by_delay]
    total = np.sum(centred, 0)
    overlaps = np.stack([(part * total).sum(0, np.float64) for part in centred])
    squares = overlaps.sum(0)
    return overlaps / np.where(squares > 0, squares, np.nan)


def diagnose_delays(scored: ScoredModel, delays: Sequence[int], by_delay: Sequence[np.ndarray]) -> Diagnostic:
    """Summarise the `delay_shares` over each region's significant voxels."""
    order = np.argsort(delays)
    seconds = np.array(delays)[order] * scored.model.info["preparation"]["tr"]
    shares = delay_shares(by_delay)[order]
    positive = shares.clip(0)
    mean_delay = seconds @ positive / positive.sum(0)
    is_kept = (scored.voxels["q_value"] <= scored.fdr) & np.isfinite(mean_delay)

    def summary(members: np.ndarray) -> dict[str, object]:
        kept = members & is_kept
        quartiles = np.percentile(shares[:, kept], [25, 50, 75], axis=1).tolist() if kept.any() else []
        return {"n_voxels": int(kept.sum()), "quartiles": quartiles, "median": known_median(mean_delay[kept])}

    regions = {name: summary(members) for name, members in scored.regions.items()}
    described = {"seconds": seconds.tolist(), "overall": summary(np.ones_like(is_kept)), "rois": regions}
    return Diagnostic("delays", described, {"mean_delay": mean_delay}, {"shares": shares})
