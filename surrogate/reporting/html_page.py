"""Rendering of the HTML page from Jinja templates: the verdict, then the chapters by rank."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata

import jinja2

from surrogate.reporting.document import (
    Chapter,
    Finding,
    Level,
    Rank,
    Tile,
    format_value,
    worst_level,
)

_HEADLINES = {"failure": "Not achieved", "warning": "Done, with warnings", "ok": "Done"}
_SCRIPTS = ("fit.js", "slices.js", "explorer.js")
_MAX_OPEN_WARNINGS = 2  # more would push the answer off the first screen


@dataclass(frozen=True)
class _Verdict:
    """The summary at the top of the page. The `further_caveats` are collapsed."""

    level: Level
    headline: str
    sentence: str
    caveats: Sequence[Finding]
    further_caveats: Sequence[Finding]
    tiles: Sequence[Tile]


def render_page(title: str, chapters: Sequence[Chapter]) -> str:
    """Return the HTML of the whole page, with its style and its script inline."""
    chapters = sorted(chapters, key=lambda chapter: chapter.rank)
    loader = jinja2.PackageLoader("surrogate.reporting", "page")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["format_value"] = format_value
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    sources = (loader.get_source(environment, name)[0] for name in _SCRIPTS)
    script = "\n".join(line for source in sources for line in source.splitlines())
    # The page's policy lets this one script run, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template("page.html").render(
        title=title,
        verdict=_verdict(chapters),
        chapters=chapters,
        collapsed_rank=Rank.METHOD,
        script=script,
        script_hash=f"sha256-{digest}",
        version=metadata.version("soc-surrogate"),
    )


def _verdict(chapters: Sequence[Chapter]) -> _Verdict:
    """Summarize the chapters, leading with the first failure or else the first finding."""
    findings = [finding for chapter in chapters for finding in chapter.findings]
    failures = [finding for finding in findings if finding.level == "failure"]
    lead, *failures = failures or findings[:1]
    warnings = [f for f in dict.fromkeys(findings) if f.level == "warning" and f != lead]
    if len(warnings) == _MAX_OPEN_WARNINGS + 1:  # collapsing one warning would save no space
        shown, further = warnings, []
    else:
        shown, further = warnings[:_MAX_OPEN_WARNINGS], warnings[_MAX_OPEN_WARNINGS:]
    level, has_stopped = worst_level(findings), chapters[0].rank == Rank.ERROR
    return _Verdict(
        level=level,
        headline=_HEADLINES[level],
        sentence=lead.text,
        caveats=[*failures, *shown],
        further_caveats=further,
        tiles=[] if has_stopped else [tile for chapter in chapters for tile in chapter.tiles],
    )
