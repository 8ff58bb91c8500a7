"""Text that cites as in "[@kay2008; @vu2011]", turned into authors and years, and into BibTeX."""

import re
from functools import cache
from importlib.resources import files

import yaml

CITATION = re.compile(r"\[(@\w+(?:; @\w+)*)\]")
ACCENTS = {"ü": r"{\"u}", "ç": r"{\c{c}}"}


def with_authors(text: str) -> str:
    """Replace each citation by its authors and year, as in "(Kay et al., 2008)". An unknown key stays as it is."""

    def written(citation: re.Match[str]) -> str:
        keys = _keys_in(citation[0])
        if not set(keys) <= set(_references()):
            return citation[0]
        return f"({'; '.join(_short_name(_references()[key]) for key in keys)})"

    return CITATION.sub(written, text)


def bibtex(text: str) -> str:
    """Write an entry for each work that a text cites, in alphabetical order."""
    entries = []
    for key in sorted(set(_keys_in(text)) & set(_references())):
        fields = {name: value for name, value in _references()[key].items() if name != "letter"}
        fields["author"] = " and ".join(fields["author"].split("; "))
        fields["title"] = f"{{{fields['title']}}}"  # which keeps its capitals
        kind = "article" if "journal" in fields else "inproceedings"
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        entries.append(f"@{kind}{{{key},\n{lines}}}\n".translate(str.maketrans(ACCENTS)))
    return "\n".join(entries)


def _keys_in(text: str) -> list[str]:
    return [key.removeprefix("@") for keys in CITATION.findall(text) for key in keys.split("; ")]


def _short_name(reference: dict[str, str]) -> str:
    surnames = [author.partition(",")[0] for author in reference["author"].split("; ")]
    authors = " and ".join(surnames) if len(surnames) <= 2 else f"{surnames[0]} et al."
    return f"{authors}, {reference['year']}{reference.get('letter', '')}"


@cache
def _references() -> dict[str, dict[str, str]]:
    text = files("brainenc.core").joinpath("references.yaml").read_text(encoding="utf-8")
    return yaml.load(text, yaml.BaseLoader)
