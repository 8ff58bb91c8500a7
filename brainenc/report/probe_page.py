"""The page of `brainenc probe`."""

from typing import Any

import numpy as np

from brainenc.data.dataset import regions_of
from brainenc.probing.survey import Probes
from brainenc.report import probe_wording
from brainenc.report.page import N_BEST, mark_simulated, render
from brainenc.report.voxel_table import voxel_table

N_PORTRAITS = 4


def render_probes(
    probes: Probes, voxels: dict[str, np.ndarray], arrays: dict[str, Any], metrics: dict[str, Any], config: str
) -> str:
    from brainenc.report import field_figures, figures, probe_figures

    score = voxels[metrics["score"]]
    unit = metrics["fields"]["unit"]
    best = np.argsort(-score, kind="stable")[: min(N_BEST, int(np.isfinite(score).sum()))]
    predicted = score > metrics["threshold"]
    drawn = {"portraits": probe_figures.portraits(probes, best[:N_PORTRAITS], unit)} if len(best) else {}
    regions = regions_of(voxels.get("roi"))
    if (kept := predicted & probes.has_field()).any():
        drawn["fields"] = field_figures.fields(voxels, kept, list(regions), unit)
    if predicted.any():
        groups = regions if 1 < len(regions) <= len(figures.COLOURS) else {"": predicted}
        drawn["population"] = probe_figures.population(
            probes, {name: own & predicted for name, own in groups.items()}, unit
        )
    if metrics["shifts"] is not None:
        drawn["shifts"] = probe_figures.shift_curves(metrics["shifts"], unit)
    if "exciting/images" in arrays:
        titles = [f"voxel {voxel}" for voxel in arrays["exciting/voxels"]]
        drawn["exciting"] = probe_figures.pictures({"": arrays["exciting/images"]}, titles)
    if metrics["reconstruction"] is not None:
        pairs = {"seen": arrays["reconstruction/seen"], "decoded": arrays["reconstruction/images"]}
        drawn["reconstructions"] = probe_figures.pictures(
            pairs, [f"r = {r:.2f}" for r in arrays["reconstruction/correlation"]]
        )
    if metrics["simulated"]:
        mark_simulated(drawn)
    values = {"metrics": metrics, "config": config, "best": voxel_table(voxels, probes, best)}
    return render("probes.html", drawn, title=probe_wording.title(metrics), probe_wording=probe_wording, **values)
