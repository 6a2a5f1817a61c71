"""The site's pages that are made from other files: its home from the README, and one of the example scripts."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files: Any, config: Any) -> None:
    home = (ROOT / "README.md").read_text().replace("](docs/", "](").replace("](examples)", "](examples.md)")
    scripts = [f"## {path.name}\n\n```python\n{path.read_text()}```" for path in sorted(ROOT.glob("examples/*.py"))]
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "examples.md", content="\n\n".join(["# Example scripts", *scripts])))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Mend what is written for GitHub: links to the scripts, and the `\\|` that code in its tables needs."""
    markdown = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples.md#\1py)", markdown)
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace("\\|", "|"), markdown)
