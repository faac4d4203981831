"""The page: the verdict first, then the chapters that answer, and their details folded away."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata

import jinja2

from surrogate.reporting.document import Chapter, Finding, Level, Rank, Tile, show, worst_level

_HEADLINES = {"failure": "Not achieved", "warning": "Done, with warnings", "ok": "Done"}
_SCRIPTS = ("fit.js", "slices.js", "explorer.js")
_OPEN_WARNINGS = 2  # more would push the answer off the first screen


@dataclass(frozen=True)
class _Verdict:
    level: Level
    headline: str
    sentence: str
    caveats: Sequence[Finding]
    further_caveats: Sequence[Finding]
    tiles: Sequence[Tile]


def page(title: str, chapters: Sequence[Chapter]) -> str:
    chapters = sorted(chapters, key=lambda chapter: chapter.rank)
    loader = jinja2.PackageLoader("surrogate.reporting", "page")
    environment = jinja2.Environment(
        loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["show"] = show
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    sources = (loader.get_source(environment, name)[0] for name in _SCRIPTS)
    script = "\n".join(line for source in sources for line in source.splitlines())
    # The page's policy lets this one script run, and no other.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template("page.html").render(
        title=title,
        verdict=_verdict(chapters),
        chapters=chapters,
        folded_rank=Rank.METHOD,
        script=script,
        script_hash=f"sha256-{digest}",
        version=metadata.version("soc-surrogate"),
    )


def _verdict(chapters: Sequence[Chapter]) -> _Verdict:
    """Its sentence is the first failure, or else what the first chapter found."""
    findings = [finding for chapter in chapters for finding in chapter.findings]
    failures = [finding for finding in findings if finding.level == "failure"]
    lead, *failures = failures or findings[:1]
    warnings = [f for f in dict.fromkeys(findings) if f.level == "warning" and f != lead]
    if len(warnings) == _OPEN_WARNINGS + 1:  # a fold would take as much room as the last one
        shown, further = warnings, []
    else:
        shown, further = warnings[:_OPEN_WARNINGS], warnings[_OPEN_WARNINGS:]
    level, has_stopped = worst_level(findings), chapters[0].rank == Rank.ERROR
    return _Verdict(
        level=level,
        headline=_HEADLINES[level],
        sentence=lead.text,
        caveats=[*failures, *shown],
        further_caveats=further,
        tiles=[] if has_stopped else [tile for chapter in chapters for tile in chapter.tiles],
    )
