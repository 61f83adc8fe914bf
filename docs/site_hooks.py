"""Put the source files that the manual links to on the site, so that one link works there and in the repository."""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[1]
UPWARD_LINK = re.compile(r"(?<=\]\()\.\./[^)#\s]+")
LANGUAGES = {".py": "python", ".yaml": "yaml", ".toml": "toml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Point each link that leaves docs/ at a page that lists its file. A broken link stays, for MkDocs to report."""
    linked: set[str] = set()
    for page in files.documentation_pages():
        folder = posixpath.dirname(page.src_uri)

        def redirect(link: re.Match[str], folder: str = folder) -> str:
            path = posixpath.normpath(posixpath.join("docs", folder, link[0]))
            if path.startswith(("docs/", "..")) or not (ROOT / path).exists():
                return link[0]
            if path == "README.md":
                return posixpath.relpath("index.md", folder or ".")
            linked.add(path)
            return posixpath.relpath(f"source/{path}.md", folder or ".")

        page.content_string = UPWARD_LINK.sub(redirect, page.content_string)
    for path in sorted(linked):
        files.append(
            File.generated(config, f"source/{path}.md", content=_listing(path), inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def _listing(path: str) -> str:
    """A page with the text of a file, or of the source files in a folder."""
    target = ROOT / path
    parts = [f"# {path}"]
    for source in [target] if target.is_file() else sorted(p for p in target.rglob("*") if p.suffix in LANGUAGES):
        title, text = source.relative_to(ROOT).as_posix(), source.read_text(encoding="utf-8")
        parts.append(f'````{LANGUAGES.get(source.suffix, "text")} title="{title}"\n{text}\n````')
    return "\n\n".join(parts)
