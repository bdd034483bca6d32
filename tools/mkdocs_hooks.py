"""Hooks that let the same Markdown be read in the checkout and built as a site, by `make docs`.

A page may link to any file or folder of the checkout. Each one outside docs/ gets a page of its own under source/, and
the link is pointed there. A link to something that does not exist is left as it is, so that a strict build fails.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
SOURCE = "source/"
COMMANDS_MARKER = "<!-- generated: commands -->"
_LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")


def on_files(files, config):
    waiting = [(Path(file.abs_src_path), file.content_string) for file in files.documentation_pages()]
    while waiting:
        path, text = waiting.pop()
        for link in _LINK.findall(text):
            target = (path.parent / link).resolve()
            if _is_source(target) and _uri(target) not in files.src_uris:
                content = _source_page(target)
                files.append(File.generated(config, _uri(target), content=_relink(content, target)))
                waiting.append((target, content))
    return files


def on_page_markdown(markdown, page, **_):
    if not page.file.src_uri.startswith(SOURCE):
        markdown = _relink(markdown, DOCS / page.file.src_uri)
    if COMMANDS_MARKER in markdown:
        markdown = markdown.replace(COMMANDS_MARKER, _command_reference())
    # In a table, GitHub needs a backslash before a | even in code, and Python-Markdown would print it there.
    return re.sub(r"`[^`\n]+`", lambda code: code[0].replace(r"\|", "|"), markdown)


def _is_source(path):
    return path.exists() and ROOT in path.parents and not path.is_relative_to(DOCS)


def _uri(path):
    """Return the place of a file or folder on the site."""
    if not _is_source(path):
        return os.path.relpath(path, DOCS)
    return SOURCE + path.relative_to(ROOT).as_posix().removesuffix(".md") + ".md"


def _relink(text, path):
    """Rewrite the links of the page for `path`, from places in the checkout to places on the site."""
    folder = os.path.dirname(_uri(path)) or "."
    return _LINK.sub(lambda link: os.path.relpath(_uri((path.parent / link[0]).resolve()), folder), text)


def _source_page(path):
    if path.suffix == ".md":
        return path.read_text()
    title = f"# `{path.relative_to(ROOT)}`\n\n"
    if path.is_dir():
        names = sorted(child.name for child in path.iterdir() if not child.name.startswith((".", "__")))
        return title + "".join(f"- [`{name}`]({path.name}/{name})\n" for name in names)
    return f"{title}````{path.suffix[1:]}\n{path.read_text()}````\n"


def _command_reference():
    """Return typer's description of every command, without the lists that repeat the table of contents."""
    command = [sys.executable, "-m", "typer", "spaceospf.cli", "utils", "docs", "--name", "spaceospf"]
    text = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, check=True).stdout
    text = re.sub(r"\*\*Commands\*\*:\n\n(\* .*\n)+|\* `--help`.*\n|\*\*Usage\*\*:\n", "", text)
    text = re.sub(r"\*\*Options\*\*:\n\n(?!\* )| <(str|path|list\[str\])>(?=`)", "", text)
    return "#" + text
