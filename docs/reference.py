"""A hook of mkdocs that fills the API reference with the names that the package exports."""

import ast
from pathlib import Path

STUB = Path(__file__).parent.parent / "kalmanjax" / "__init__.pyi"
SECTIONS = {
    "model": "Models and data",
    "inference": "Filtering, smoothing and forecasting",
    "filters": "Methods",
    "core": "Methods",
    "learning": "Fitting",
    "analysis": "Checks and experiments",
    "io": "Files",
    "plot": "Plots",
    "catalog": "Catalog",
}
OTHERS = "Settings"


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri != "reference.md":
        return markdown
    sections = {title: set() for title in (*SECTIONS.values(), OTHERS)}
    for line in ast.parse(STUB.read_text(encoding="utf-8")).body:
        for name in line.names if isinstance(line, ast.ImportFrom) else ():
            module = line.module or name.name
            layer = "inference" if module == "learning.verbs" else module.split(".")[0]
            sections[SECTIONS.get(layer, OTHERS)].add(name.asname or name.name)
    for title, names in sections.items():
        markdown += f"\n## {title}\n" if names else ""
        for name in sorted(names, key=str.lower):
            markdown += f"\n::: kalmanjax.{name}\n    options:\n      heading_level: 3\n"
    return markdown
