"""Draw the manual's pictures again, by running the examples on their pages."""

import re

import matplotlib.pyplot as plt
from common import DOCS

for page in ("examples.md", "tables.md", "confounding.md", "several.md"):
    text = (DOCS / page).read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {})
    for number, name in zip(plt.get_fignums(), re.findall(r"\((\w+\.png)\)", text), strict=True):
        plt.figure(number).savefig(DOCS / name, dpi=90)
    plt.close("all")
