"""The small simulated files that the saved configs name."""

from pathlib import Path

import numpy as np


def write_inputs():
    """Into the working folder."""
    rng = np.random.default_rng(0)
    images = rng.integers(0, 256, (60, 16, 16), dtype=np.uint8)
    patches = images.reshape(60, 4, 4, 4, 4).std((2, 4)).reshape(60, 16)
    responses = patches[:, :6] / 5 + images[:, 3, :6] / 100 + rng.standard_normal((60, 6))
    np.savez("study.npz", x=images[:48], y=responses[:48], test_x=images[48:], test_y=responses[48:])

    counts = rng.poisson(3 * np.eye(3).repeat(3, 1)[rng.integers(0, 3, 60)] + 0.3)
    header = ",".join(["scene", *(f"object{k}" for k in range(9))])
    rows = [",".join(map(str, [f"scene{k}", *row])) for k, row in enumerate(counts)]
    Path("labels.csv").write_text("\n".join([header, *rows]))
    np.save("scenes.npy", counts[:, ::2] + rng.standard_normal((60, 5)))

    apertures = np.zeros((60, 12, 12))
    for volume in range(60):
        bar = apertures[volume] if volume // 12 % 2 else apertures[volume].T
        bar[volume % 12] = 1
    np.savez("bars.npz", x=apertures, y=np.roll(apertures[:, 4, 3:6], 2, 0) + 0.1 * rng.standard_normal((60, 3)))

    for run in (1, 2):
        events = [f"{8 * k + 2}\t1\timage{stimulus}" for k, stimulus in enumerate(rng.permutation(12) % 4)]
        Path(f"run{run}.tsv").write_text("\n".join(["onset\tduration\tstim_file", *events]))
        np.save(f"run{run}.npy", 100 + rng.standard_normal((56, 3)))
