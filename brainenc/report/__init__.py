"""Run folders, reports and the terminal's summary. A model's own `Diagnostic` can be given a section."""

from brainenc.report.sections import Section, add_section

__all__ = ["Section", "add_section"]
