import html
import json
import os
import re
import shutil
import subprocess

import pytest

from brainenc.cli.main import main

# Shows the report in frames as wide as a phone and a laptop, uses it, and writes down what it finds.
FRAMES = """<iframe width="360" src="run/report.html"></iframe><iframe width="1280" src="run/report.html"></iframe>
<pre id="found"></pre><script>
onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, table = page.querySelector(".sortable");
  const sorted = [0, 0, 1, 2].map(column => {
    table.tHead.rows[0].cells[column].firstChild.click();
    return [...table.tBodies[0].rows].map(row => row.cells[column].textContent);
  });
  page.querySelectorAll("details").forEach(part => part.open = true);
  return {
    sorted,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    hidden: table.parentElement.scrollWidth - table.parentElement.clientWidth,
    broken: [...page.images].filter(image => !image.naturalWidth || !image.src.startsWith("data:")).length,
    requests: frame.contentWindow.performance.getEntriesByType("resource").length,
    narrowest: Math.min(...[...page.querySelectorAll("figure img")].map(image => image.width)),
  };
}));
</script>"""


@pytest.mark.slow
@pytest.mark.paints
def test_the_report_sorts_and_fits_a_phone_and_a_laptop(tmp_path):
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs Chromium")
    assert main(["fit", "data.n_train=80", "data.n_voxels=40", "data.image_size=16", f"out={tmp_path}/run"]) == 0
    (tmp_path / "frames.html").write_text(FRAMES)
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    options = ["--headless", "--no-sandbox", "--allow-file-access-from-files", f"--user-data-dir={tmp_path}/profile"]
    command = [chromium, *offline, *options, "--dump-dom", (tmp_path / "frames.html").as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, check=True, timeout=100).stdout
    phone, laptop = json.loads(html.unescape(re.search(r'id="found">(.*?)</pre>', page)[1]))
    for found in (phone, laptop):
        assert (found["overflow"], found["broken"], found["requests"]) == (0, 0, 0)
        assert found["narrowest"] > 500  # so that labels can be read
        up, down, rois, scores = found["sorted"]
        assert (len(up), up, down) == (30, sorted(up, key=int), up[::-1])
        assert (rois, scores) == (sorted(rois), sorted(scores, key=float))
    assert laptop["hidden"] == 0
    assert (tmp_path / "run/report.html").stat().st_size < 3e6
