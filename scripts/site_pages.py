"""Hooks that add the pages from outside docs/: the README, the changelog, the notebooks and the reference."""

import ast
import re
from pathlib import Path

import nbconvert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
# The pages of the reference, and the packages whose public names each one holds.
TOPICS = {
    "Cloth and simulation": ("cloth",),
    "Filters": ("filters",),
    "Takes and tracking": ("takes", "tracking"),
    "Fitting and sweeps": ("fitting", "experiments"),
    "Cameras and projection": ("optics", "vision", "render"),
    "Cards, falls and swings": ("objects",),
    "Live": ("streams", "show"),
    "Files and errors": ("io", "core"),
}


def page_of(topic: str) -> str:
    return f"reference/{re.sub('[^a-z]+', '-', topic.lower())}.md"


def on_config(config: MkDocsConfig) -> None:
    config.nav.insert(-1, {"Notebooks": [f"notebooks/{path.stem}.md" for path in NOTEBOOKS]})
    config.nav.insert(-1, {"Python reference": [page_of(topic) for topic in TOPICS]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](").replace("](notebooks", "](../notebooks")
    readme = readme.replace("](CHANGELOG.md", "](changelog.md")
    changes = (ROOT / "CHANGELOG.md").read_text("utf-8").replace("](docs/", "](")
    pages = {"index.md": readme, "changelog.md": changes}
    pages |= {"LICENSE.txt": (ROOT / "LICENSE").read_text("utf-8"), **reference()}
    for path in NOTEBOOKS:
        text, made = nbconvert.MarkdownExporter().from_filename(str(path), {"output_files_dir": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text.replace("](../docs/", "](../")
        pages |= {f"notebooks/{name}": picture for name, picture in made["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))


def on_page_markdown(markdown: str, **_: object) -> str:
    """Links that suit the repository are turned into links that suit the site."""
    markdown = markdown.replace("](../notebooks)", f"](../notebooks/{NOTEBOOKS[0].name})").replace(
        "](LICENSE)", "](LICENSE.txt)"
    )
    return re.sub(r"\]\(\.\./(notebooks/[\w-]+)\.ipynb\)", r"](\1.md)", markdown)


def reference() -> dict[str, str]:
    pages = {page_of(topic): f"# {topic}\n\nImport these names from `jaxsar` itself.\n" for topic in TOPICS}
    for node in ast.parse((ROOT / "jaxsar" / "__init__.pyi").read_text("utf-8")).body:
        if isinstance(node, ast.ImportFrom) and node.module:
            (topic,) = (topic for topic, packages in TOPICS.items() if node.module.split(".")[0] in packages)
            pages[page_of(topic)] += "".join(f"\n::: jaxsar.{node.module}.{alias.name}\n" for alias in node.names)
    return pages
