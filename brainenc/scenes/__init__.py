"""The analyses of Stansbury et al. (2013) around a model of scene categories."""

from brainenc.scenes.categories import CategorySettings, analyse_categories
from brainenc.scenes.regions import roi_permutation_test
from brainenc.scenes.search import CategorySearch, search_categories

__all__ = ["CategorySearch", "CategorySettings", "analyse_categories", "roi_permutation_test", "search_categories"]
