"""How amplitudes were estimated, in the sentences of a paper's methods section."""

from collections.abc import Mapping
from typing import Any

from brainenc.core.errors import counted

ESTIMATORS = {
    "trials": "a general linear model with a regressor for each trial",
    "least_squares": "a general linear model with a regressor for each stimulus",
    "vu2011": "a general linear model with a regressor for each stimulus [@vu2011]",
}
HRFS = {
    "fitted": "each voxel's best haemodynamic response from a library of double-gamma functions",
    "canonical": "a canonical double-gamma haemodynamic response",
    "given": "a given haemodynamic response",
}


def betas_methods(metrics: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """Describe a GLM, from its `metrics` and the `options` of its estimator."""
    method = metrics.get("method", "trials")
    is_fourier = method == "vu2011" and metrics["hrf"] == "fitted"
    hrf = "a haemodynamic response fitted to each voxel in a Fourier basis" if is_fourier else HRFS[metrics["hrf"]]
    noise = "AR(1)" if options["noise"] == "ar1" else "white"
    sentences = [
        f"Response amplitudes to {counted(metrics['n_stimuli'], 'stimulus', 'stimuli')} were estimated from "
        f"{counted(metrics['n_runs'], 'run')} ({metrics['n_volumes']:,} volumes, repetition time {metrics['tr']:g} s) "
        f"by {ESTIMATORS[method]}, under {hrf}, a polynomial drift of degree {options['drift_degree']} in each run, "
        f"and {noise} noise."
    ]
    if (study := metrics["study"]) is not None:
        n_censored = sum(run["n_censored"] for run in study["runs"])
        n_dummies = sum(run["n_dummies"] for run in study["runs"])
        sentences.append(
            f"The runs were in the space {study['space']}. The strategy for confound regressors was: "
            f"{study['strategy']}. {counted(n_censored, 'volume was', 'volumes were')} censored for head motion, and "
            f"{n_dummies:,} as dummy scans."
        )
    elif options["confounds"] is not None:
        sentences.append("Confound regressors were included.")
    if (denoising := metrics["denoising"]) and denoising["n_regressors"]:
        sentences.append(
            f"Each run had {counted(denoising['n_regressors'], 'noise regressor')} from unresponsive voxels, their "
            "number chosen by cross-validation [@kay2013denoise]."
        )
    if method == "trials" and options.get("ridge", True):
        averaged = ", and then averaged for each stimulus" * (metrics["per"] == "stimulus")
        sentences.append(f"Trials were regularised by ridge regression, after GLMsingle [@prince2022]{averaged}.")
    return " ".join(sentences)
