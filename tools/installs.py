"""`make installs`: a wheel, and an install from a git URL, each run the README's first example outside the checkout.

Both are of the last commit, in new environments with only the required dependencies. The example's evidence is
compared with a quadrature.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_CHECKS = """
import numpy as np

grid = np.linspace(-12, 12, 601)
intercept, slope = grid[:, None, None], grid[:, None]
logit = intercept + slope * (temperature - temperature.mean()) / temperature.std()
likelihood = np.exp(np.sum(damaged * logit - np.logaddexp(0, logit), axis=-1))
prior = stats.norm(0, 2).pdf(grid) * (grid[1] - grid[0])
assert "site-packages" in jaxais.__file__, jaxais.__file__
assert abs(cold.log_evidence - np.log(prior @ likelihood @ prior)) < 5 * cold.log_evidence_se < 0.01
try:
    jaxais.plot.corner(cold)
except ImportError as error:
    print(error)
else:
    raise SystemExit("Matplotlib should not have been installed.")
"""


def run(folder: Path, *command: str | Path) -> None:
    subprocess.run(command, cwd=folder, check=True)


def try_out(folder: Path, requirement: str | Path) -> None:
    folder.mkdir()
    example = re.findall(r"(?s)```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"))[0]
    run(folder, sys.executable, "-m", "venv", "env")
    run(folder, "env/bin/pip", "install", "--quiet", requirement)
    run(folder, "env/bin/python", "-c", example + _CHECKS)
    run(folder, "env/bin/jaxais", "list")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        run(scratch, "git", "clone", "--quiet", ROOT, "clone")
        run(scratch, sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", "./clone")
        try_out(scratch / "wheel", next(scratch.glob("*.whl")))
        try_out(scratch / "git", f"git+{ROOT.as_uri()}")
