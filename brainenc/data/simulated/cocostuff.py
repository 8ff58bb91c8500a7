"""Real scenes' object labels from COCO-Stuff, and simulated voxels that respond to them.

The voxels share no code with the topic model. Each responds to the share of a scene's objects that belong to a few
themes, and saturates.
"""

import numpy as np

from brainenc.core.arrays import seeded
from brainenc.core.errors import InputError, whole_number
from brainenc.data.dataset import Dataset
from brainenc.data.datasets.downloads import PublicFile
from brainenc.data.object_counts import ObjectCounts
from brainenc.data.splits import find_repeats, first_rows

SCENES = PublicFile(
    "cocostuff/cocostuff_val2017.txt",
    "https://raw.githubusercontent.com/linyq2117/TagCLIP/c32b640f3a1cf840e23e4ca8b55aa2b35d086fc5/imageset/cocostuff/val.txt",
    "bfc2eddc0b4b7ed0820899a54f7978734aa529a1605f37bb9780d6b9093094fe",
)
LABELS = PublicFile(
    "cocostuff/cocostuff_labels.txt",
    "https://raw.githubusercontent.com/nightrome/cocostuff/876a7db61f4957888b609011df25e039e512fb48/labels.txt",
    "53c59b920927b215690b4ba5aef4ed4794e5e4b278f9e67d7e633ddbfad9b830",
)
# For each simulated region, its themes, as the words that their labels start with.
THEMES = {
    "animate": (
        "person clothes tie handbag backpack",
        "bird cat dog horse sheep cow elephant bear zebra giraffe",
        "frisbee skis snowboard sports kite baseball skateboard surfboard tennis playingfield",
    ),
    "places": (
        "road pavement building house skyscraper bridge traffic railroad platform",
        "tree grass bush hill mountain sea river sand snow clouds sky-other",
        "wall ceiling floor carpet door window curtain",
    ),
    "objects": (
        "bottle cup fork knife spoon bowl banana apple sandwich orange broccoli carrot pizza donut cake food vegetable",
        "bicycle car motorcycle airplane bus train truck boat",
        "tv laptop mouse remote keyboard cell desk book",
        "microwave oven sink refrigerator counter cabinet toilet",
    ),
    "unresponsive": (),
}


def read_cocostuff() -> ObjectCounts:
    """Read the COCO-Stuff labels, which are downloaded once.

    Returns:
        Which of 171 objects are present in each of 4,172 photographs.
    """
    labels = [line.partition(":")[2] for line in LABELS.fetch().read_text(encoding="utf-8").splitlines()]
    lines = [line.split() for line in SCENES.fetch().read_text(encoding="utf-8").splitlines() if line.strip()]
    names = [line[0] for line in lines]
    objects = [[labels[int(number) + 1] for number in line[1:]] for line in lines]
    return ObjectCounts.from_lists(objects, names)


def load_cocostuff(
    *, n_train: int = 1260, n_test: int = 126, n_voxels: int = 1000, test_repeats: int = 8, seed: int = 0
) -> Dataset:
    """Load random scenes with different sets of objects, and the responses of four simulated regions.

    Args:
        n_train, n_test: how many scenes the training and the test set have.
        n_voxels: how many voxels to simulate.
        test_repeats: how often each test scene is shown.
        seed: of the choice of scenes, the voxels and the noise.

    Returns:
        The data set, marked as simulated.
    """
    scenes = read_cocostuff()
    rng = seeded(seed)
    distinct = rng.permutation(first_rows(find_repeats(scenes)))
    if whole_number("n_train", n_train, minimum=2) + whole_number("n_test", n_test) > len(distinct):
        raise InputError(f"n_train and n_test add up to {n_train + n_test}, but only {len(distinct)} scenes differ")
    test = np.tile(distinct[:n_test], whole_number("test_repeats", test_repeats))
    training = distinct[n_test:][:n_train]

    rois = np.array(list(THEMES))[np.arange(whole_number("n_voxels", n_voxels)) * len(THEMES) // n_voxels]
    owners = np.array([roi for roi, themes in THEMES.items() for _ in themes])
    themes = [set(theme.split()) for listed in THEMES.values() for theme in listed]
    words = [{label, label.replace("-", " ").split()[0]} for label in scenes.labels]
    members = np.array([[bool(theme & label_words) for label_words in words] for theme in themes])
    shares = scenes.counts @ members.T / np.maximum(scenes.counts.sum(1, keepdims=True), 1)
    scatter = rng.normal(0, 0.3, (len(owners), n_voxels))
    preference = rng.exponential(size=(len(owners), n_voxels))
    tuning = scatter + (owners[:, None] == rois) * preference
    signal = (shares / (shares + 0.25)) @ tuning
    reliability = rng.beta(1, 7, n_voxels) * (rois != "unresponsive")
    signal = (signal - signal.mean(0)) / signal.std(0) * np.sqrt(reliability)

    def measure(rows: np.ndarray) -> np.ndarray:
        return (signal[rows] + np.sqrt(1 - reliability) * rng.standard_normal((len(rows), n_voxels))).astype(np.float32)

    training_scenes = scenes.take(training)
    test_scenes = scenes.take(test)
    return Dataset(
        training_scenes,
        measure(training),
        test_scenes,
        measure(test),
        rois=rois,
        name="cocostuff",
        credit=(
            "Simulated voxels. The objects were labelled by the annotators of COCO (Lin et al. 2014) and COCO-Stuff "
            "(Caesar et al. 2018), CC BY 4.0."
        ),
        simulated=True,
        truth={"reliability": reliability},
        stimulus_names=training_scenes.names,
        test_stimulus_names=test_scenes.names,
    )
