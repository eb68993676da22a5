"""MkDocs hooks: the site's pages that are made rather than written.

The README is the front page, the examples come along as files, and the reference has one page for
each package's `__all__`.
"""

import ast
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    made = {"index.md": readme}
    for path in (ROOT / "CITATION.cff", *ROOT.glob("examples/*.py")):
        made[path.relative_to(ROOT).as_posix()] = path.read_text(encoding="utf-8")
    for path in (ROOT / "qrkhs/__init__.py", *ROOT.glob("qrkhs/[!_]*/__init__.py")):
        made[f"reference/{path.parent.name}.md"] = _reference(path)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links that leave docs/ in the repository stay inside the site."""
    return markdown.replace("](../README.md", "](index.md").replace("](../examples/", "](examples/")


def _reference(path):
    source = ast.parse(path.read_text(encoding="utf-8"))
    package = ".".join(path.parent.relative_to(ROOT).parts)
    (names,) = (
        ast.literal_eval(node.value)
        for node in source.body
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
    )
    homes = {
        alias.name: node.module
        for node in ast.walk(source)
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    entries = (
        f"::: {package}.{name}"
        if homes[name].startswith("qrkhs")
        else f"## `{name}`\n\nThe class of that name in `{homes[name]}`."
        for name in names
    )
    return "\n\n".join([f"# {package}", ast.get_docstring(source).split("\n\n")[0], *entries])
