"""Go from an fMRIPrep folder to maps on the cortex. The study is simulated."""

import brainenc
from brainenc.data import load_betas, simulate_bids
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge
from brainenc.report import brain_maps

simulate_bids("study")
atlas = "study/derivatives/atlas/*.gii"
brainenc.estimate_betas("study", task="images", space="fsaverage4", per="trial", rois=atlas).save("betas")

dataset = load_betas("betas", "study/stimuli", test="val/*")
results = brainenc.analyse(brainenc.EncodingModel(GaborPyramid(), Ridge()), dataset)
results.save("gabor")

# The report, gabor/report.html, has the same maps. Here they are Matplotlib figures, to change and to save.
brain_maps(results)["pearson_r"].savefig("bids_to_maps.png", dpi=120)
