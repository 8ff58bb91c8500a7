"""The ridge under each prior of `PriorRidge`: every voxel's own fit, blended with a fit to what the voxels share."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from brainenc.core.arrays import Labels, cast_like, other_rows, spaced_rows
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.heads.base import VOXEL_STATISTICS
from brainenc.heads.penalties import fold_rows
from brainenc.heads.ridge import Ridge
from brainenc.heads.scaling import scale_responses
from brainenc.solvers.delayed_copies import FeatureMatrix
from brainenc.solvers.ridge.components import Components, best_share, voxel_shares
from brainenc.solvers.ridge.search import Validation

MOST_COMPONENTS = 64
MOST_VOXELS = 1000  # that the components are found from
N_FOLDS = 5


class PooledRidge(Ridge):
    """Ridge for voxels and for their principal components. Once fitted, it predicts and is stored as a `Ridge`."""

    def fit_pooled(
        self, features: Tensor, responses: Tensor, columns: Tensor, groups: Labels | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Fit features (n, n_features) to some `columns` of the responses (n, n_all). It is done once all is yielded.

        Yields blocks of those columns, each with the held-out residuals (n, k) of their z-scored responses.
        """
        n = len(responses)
        n_voxels = len(columns)
        own = columns.to(responses.device)
        device = features.device
        sampled = torch.from_numpy(spaced_rows(n_voxels, MOST_VOXELS))
        folds = fold_rows(groups, n, N_FOLDS, device)

        def find_components() -> list[Components]:
            # Axes that were found on a trial would flatter its held-out prediction, so each fold gets its own.
            sample = cast_like(scale_responses(responses[:, own[sampled]], device).values, features)
            trial_sets = [torch.arange(n, device=device)] + [other_rows(fold, n, device) for fold in folds]
            return [Components.of(sample, rows, MOST_COMPONENTS) for rows in trial_sets]

        whole, *of_folds = all_sets = on_first_process(find_components)
        scores = torch.cat([components.scores for components in all_sets], 1)
        with_scores = responses[:, nn.functional.pad(own, (0, scores.shape[1]))]  # one copy, with room for them
        with_scores[:, n_voxels:] = cast_like(scores, responses)
        held_out = self.fit_with_residuals(features, with_scores, groups)

        # The components' held-out predictions, each set (n, k).
        standard_scores, score_residuals = held_out(slice(n_voxels, None))
        predicted_scores = (standard_scores - score_residuals) * self.response_std[n_voxels:]
        _, *predicted_by_fold = predicted_scores.split([len(components.readout) for components in all_sets], 1)

        def compare(voxels: slice | Tensor) -> tuple[Tensor, Tensor, Tensor]:
            """Give the z-scored responses, their own held-out residuals, and the pooled prediction less their own."""
            standard, residuals = held_out(voxels)
            pooled = torch.empty_like(standard)
            for fold, components, predicted in zip(folds, of_folds, predicted_by_fold, strict=True):
                pooled[fold] = predicted[fold] @ (components.readout @ standard)
            return standard, residuals, pooled - (standard - residuals)

        common_share = best_share(*compare(sampled)[1:])

        def blend(voxels: slice) -> tuple[Tensor, Tensor, Tensor]:
            standard, residuals, difference = compare(voxels)
            shares = voxel_shares(residuals, difference, common_share)
            return residuals - shares * difference, shares, whole.readout @ standard

        of_components = self.coefficients[:, n_voxels : n_voxels + len(whole.readout)]
        for voxels, (residuals, shares, loadings) in in_blocks(blend, n_voxels, 48 * n, "pooling voxels"):
            pooled_coefficients = of_components @ loadings * self.response_std[voxels].nan_to_num()
            self.coefficients[:, voxels].lerp_(pooled_coefficients, shares)
            self.cv_score[voxels] = 1 - residuals.square().mean(0) + 0 * self.cv_score[voxels]  # NaN stays NaN
            yield columns[voxels], residuals
        self._keep_first(n_voxels)

    def _keep_first(self, n_voxels: int) -> None:
        """Drop the components' columns, which follow those of the voxels."""
        for name in (*VOXEL_STATISTICS, "penalties", "coefficients", "response_range"):
            setattr(self, name, getattr(self, name)[..., :n_voxels].clone())

    def _validation(self, x: FeatureMatrix, groups: Labels | None, merged_within: Labels | None) -> Validation:
        """Choose penalties by the marginal likelihood, which is steadier than GCV, unless trials come in groups."""
        validation = super()._validation(x, groups, merged_within)
        return replace(validation, criterion="likelihood") if validation.criterion == "gcv" else validation
