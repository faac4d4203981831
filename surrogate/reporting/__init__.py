"""Reports of results: one self-contained HTML page, and the same figures as JSON."""

from surrogate.reporting.checks import Check
from surrogate.reporting.report import write_report

__all__ = ["Check", "write_report"]
